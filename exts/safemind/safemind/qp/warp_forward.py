# mypy: ignore-errors
# Warp compiles these functions: their annotations are Warp types built at run time, which mypy cannot follow.
"""The fused forward kernel: checks, whitening and Lawson and Hanson's active-set method on the dual.

Each full step lowers the dual objective, so no active set repeats and the method ends.
"""

import functools

import warp as wp

from safemind.common.status import QPStatus
from safemind.compile.warp_launch import VECTORISED
from safemind.qp import types
from safemind.qp.types import CONDITION, PENALTY_SHARE, TOUCHING_SIDES
from safemind.qp.warp_factor import (
    COMPLIANCE,
    GIVE,
    HIGH,
    LOW,
    MULTIPLIER,
    ONE,
    SCALE,
    SIGN,
    WORK,
    ZERO,
    f64,
    factor_functions,
)
from safemind.qp.warp_lanes import LANES, forward_lanes

_RELATIVE = wp.constant(f64(types.RELATIVE_TOLERANCE))
_ROUNDING = wp.constant(f64(types.ROUNDING))
_RELAXED_TOLERANCE = wp.constant(f64(types.RELAXED_TOLERANCE))
_TOUCHING = wp.constant(f64(types.TOUCHING))
_SMALLEST_COST = wp.constant(f64(types.SMALLEST_ROW))
_INF = wp.constant(f64(float("inf")))
_OPTIMAL, _RELAXED, _MAX_ITERATIONS, _INVALID = (int(status) for status in QPStatus)


@functools.cache
def forward_kernel(n: int, real: type) -> wp.Kernel:
    """Each worker solves an equal share of the problems in its own scratch space."""
    shared = factor_functions(n, real)
    vec, load, inverse_factor, store_row = shared.vec, shared.load, shared.inverse_factor, shared.store_row
    mat = shared.mat
    append, remove, solve_gram, eight = shared.append, shared.remove, shared.solve_gram, forward_lanes(n, real)

    @wp.func
    def step_multipliers(
        size: int, members: wp.array(dtype=int), U: wp.array2d(dtype=f64), s: wp.array2d(dtype=f64)
    ) -> int:
        """Move towards the active set's own solution. Return the slot whose multiplier reaches zero first, or -1."""
        for k in range(size):
            i = members[k]
            s[WORK, k] = wp.where(s[SIGN, i] > ZERO, s[LOW, i], s[HIGH, i])
        solve_gram(size, U, s)
        blocking = int(-1)
        length = f64(1.0)
        for k in range(size):
            i = members[k]
            if s[WORK, k] * s[SIGN, i] < ZERO:
                ratio = s[MULTIPLIER, i] / (s[MULTIPLIER, i] - s[WORK, k])
                if ratio <= length:
                    length = ratio
                    blocking = k
        for k in range(size):
            i = members[k]
            s[MULTIPLIER, i] = (ONE - length) * s[MULTIPLIER, i] + length * s[WORK, k]
        return blocking

    @wp.func
    def most_violated(count: int, x: vec, noise: f64, rows: wp.array(dtype=vec), s: wp.array2d(dtype=f64)) -> int:
        """The inactive row that is violated most, or -1."""
        worst = int(-1)
        largest = f64(0.0)
        for i in range(count):
            if s[SIGN, i] == ZERO:
                value = wp.dot(rows[i], x)
                gap = wp.max(s[LOW, i] - value, value - s[HIGH, i])
                if gap > largest and gap > noise + _RELATIVE * wp.abs(value):
                    largest = gap
                    worst = i
        return worst

    @wp.func
    def condition_bound(H: wp.array2d(dtype=real), unwhiten: mat) -> f64:
        diagonal = f64(0.0)
        reciprocal = f64(0.0)
        for j in range(n):
            diagonal = wp.max(diagonal, f64(H[j, j]))
            reciprocal = wp.max(reciprocal, unwhiten[j, j])
        return diagonal * reciprocal * reciprocal

    @wp.func
    def penalty_share(size: int, x: vec, members: wp.array(dtype=int), s: wp.array2d(dtype=f64)) -> f64:
        """Bounds count like hard rows: they do not give, but large multipliers cost them digits."""
        penalty = f64(0.0)
        rest = wp.dot(x, x) + _SMALLEST_COST
        for k in range(size):
            i = members[k]
            square = s[MULTIPLIER, i] * s[MULTIPLIER, i]
            penalty += COMPLIANCE * square
            if s[GIVE, i] > COMPLIANCE:
                rest += s[GIVE, i] * square
        return penalty / rest

    @wp.func
    def touching_sides(count: int, x: vec, rows: wp.array(dtype=vec), s: wp.array2d(dtype=f64)) -> f64:
        sides = f64(0.0)
        for i in range(count):
            if s[MULTIPLIER, i] == ZERO:
                value = wp.dot(rows[i], x)
                near = _TOUCHING * (ONE + wp.abs(value))
                sides += wp.where(value - s[LOW, i] < near, ONE, ZERO) + wp.where(s[HIGH, i] - value < near, ONE, ZERO)
        return sides

    @wp.kernel(module="unique", module_options=VECTORISED)
    def forward(
        H: wp.array3d(dtype=real),
        u_ref: wp.array2d(dtype=real),
        A: wp.array3d(dtype=real),
        b: wp.array2d(dtype=real),
        lower: wp.array2d(dtype=real),
        upper: wp.array2d(dtype=real),
        softness: wp.array2d(dtype=real),
        warm: wp.array2d(dtype=real),
        u_out: wp.array2d(dtype=real),
        slack: wp.array2d(dtype=real),
        status: wp.array(dtype=wp.int64),
        active: wp.array2d(dtype=real),
        multipliers: wp.array2d(dtype=f64),
        findings: wp.array2d(dtype=f64),
        max_iterations: int,
        all_rows: wp.array2d(dtype=vec),
        all_members: wp.array2d(dtype=int),
        all_U: wp.array3d(dtype=f64),
        all_scratch: wp.array3d(dtype=f64),
        first_worker: int,
    ) -> None:
        worker = first_worker + wp.tid()
        rows, members, U, s = all_rows[worker], all_members[worker], all_U[worker], all_scratch[worker]
        m = A.shape[1]
        share = (A.shape[0] + all_rows.shape[0] - 1) // all_rows.shape[0]
        first, end, left = worker * share, wp.min((worker + 1) * share, A.shape[0]), int(0)
        for p in range(first, end):
            lane = (p - first) % LANES
            if lane == 0:
                left = eight(
                    H,
                    u_ref,
                    A,
                    b,
                    lower,
                    upper,
                    softness,
                    u_out,
                    slack,
                    status,
                    active,
                    multipliers,
                    findings,
                    max_iterations,
                    p,
                    wp.min(LANES, end - p),
                )
            if (left >> lane) & 1 == 0:
                continue
            Ap = A[p]
            start, low, high = load(u_ref, p), load(lower, p), load(upper, p)
            unwhiten = inverse_factor(H[p])
            valid = unwhiten[n - 1, n - 1] > ZERO and wp.isfinite(start)
            for i in range(m):
                a = load(Ap, i)
                soft = f64(softness[p, i])
                scale = store_row(i, a @ unwhiten, soft, rows, s)
                value = wp.dot(a, start)
                valid = valid and wp.isfinite(value) and f64(b[p, i]) < _INF and soft >= ZERO and soft < _INF
                s[LOW, i] = wp.where(scale > ZERO, (f64(b[p, i]) - value) * scale, -_INF)
                s[HIGH, i] = _INF
            count = int(m)
            for j in range(n):
                valid = valid and low[j] <= high[j] and low[j] < _INF and high[j] > -_INF
                s[LOW, m + j] = -_INF
                s[HIGH, m + j] = _INF
                if low[j] > -_INF or high[j] < _INF:
                    count = m + n
            for j in range(count - m):
                scale = store_row(m + j, unwhiten[j], -ONE, rows, s)
                s[LOW, m + j] = (low[j] - start[j]) * scale
                s[HIGH, m + j] = (high[j] - start[j]) * scale

            size = int(0)
            for i in range(m + n):
                s[MULTIPLIER, i] = ZERO
                s[SIGN, i] = ZERO
                if valid:
                    # With no warm start, the first few rows that the reference violates are a good guess.
                    side = wp.where(s[LOW, i] > ZERO and 2 * size < n, ONE, ZERO)
                    if warm.shape[0] > 0:
                        side = f64(warm[p, i])
                    if (side > ZERO and s[LOW, i] > -_INF) or (side < ZERO and s[HIGH, i] < _INF):
                        s[SIGN, i] = wp.sign(side)
                        append(size, i, rows, members, U, s)
                        size += 1

            x = vec()
            result = wp.where(valid, _MAX_ITERATIONS, _INVALID)
            iteration = int(0)
            while result == _MAX_ITERATIONS and iteration <= max_iterations:
                iteration += 1
                blocking = step_multipliers(size, members, U, s)
                if blocking >= 0:
                    s[MULTIPLIER, members[blocking]] = ZERO
                    s[SIGN, members[blocking]] = ZERO
                    remove(size, blocking, members, U, s)
                    size -= 1
                else:
                    x = vec()
                    total = f64(0.0)
                    for k in range(size):
                        x += rows[members[k]] * s[MULTIPLIER, members[k]]
                        total += wp.abs(s[MULTIPLIER, members[k]])
                    entering = most_violated(count, x, _ROUNDING * total, rows, s)
                    if entering < 0:
                        result = _OPTIMAL
                    else:
                        s[SIGN, entering] = wp.where(wp.dot(rows[entering], x) < s[LOW, entering], ONE, -ONE)
                        append(size, entering, rows, members, U, s)
                        size += 1

            u = start + unwhiten @ x
            for j in range(n):
                if not wp.isfinite(u[j]):
                    u[j] = ZERO
                    result = _INVALID
                if u[j] < low[j] and low[j] < _INF:
                    u[j] = low[j]
                if u[j] > high[j] and high[j] > -_INF:
                    u[j] = high[j]
                u_out[p, j] = real(u[j])
            tolerance = _RELAXED_TOLERANCE * (ONE + wp.length(u - start))
            for i in range(m):
                slack[p, i] = real(0.0)
                holds = result <= _RELAXED and s[SIGN, i] == ZERO and s[SCALE, i] > ZERO
                if holds or result == _INVALID:
                    continue
                a = load(Ap, i)
                shortfall = f64(b[p, i]) - wp.dot(a, u)
                if shortfall > ZERO and shortfall > tolerance * wp.length(a):
                    slack[p, i] = real(shortfall)
                    result = wp.max(result, _RELAXED)
            for i in range(m + n):
                multipliers[p, i] = s[MULTIPLIER, i]
                active[p, i] = real(s[SIGN, i])
            status[p] = wp.int64(result)
            findings[p, CONDITION] = condition_bound(H[p], unwhiten)
            findings[p, PENALTY_SHARE] = penalty_share(size, x, members, s)
            findings[p, TOUCHING_SIDES] = wp.where(result == _INVALID, ZERO, touching_sides(count, x, rows, s))

    return forward
