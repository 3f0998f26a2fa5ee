# mypy: ignore-errors
# Warp compiles these functions: their annotations are Warp types built at run time, which mypy cannot follow.
"""The fused backward kernel: implicit differentiation of the KKT conditions.

With active rows N, multipliers λ and compliances D, the solution obeys  H (u − u_ref) = Nᵀλ  and  N u + D λ = b.
For an incoming gradient g, solve  H p + Nᵀq = g,  N p = D q.  Then

    ∂H = −sym(p (u − u_ref)ᵀ),   ∂u_ref = H p,   ∂N = λ pᵀ − q uᵀ,   ∂b = q,   ∂D = −q λ,

and D itself depends on the softness, and on H and the row through the row's length.
"""

import functools

import warp as wp

from safemind.common.status import QPStatus
from safemind.compile.warp_launch import VECTORISED
from safemind.qp.warp_factor import COMPLIANCE, ONE, SCALE, WORK, ZERO, f64, factor_functions
from safemind.qp.warp_lanes import LANES, backward_lanes

_INVALID = int(QPStatus.INVALID_INPUT)


@functools.cache
def backward_kernel(n: int, real: type) -> wp.Kernel:
    """Work is shared out as in the forward kernel."""
    shared = factor_functions(n, real)
    vec, inverse_factor, load, store_row = shared.vec, shared.inverse_factor, shared.load, shared.store_row
    append, solve_gram, eight = shared.append, shared.solve_gram, backward_lanes(n, real)

    @wp.kernel(module="unique", module_options=VECTORISED)
    def backward(
        H: wp.array3d(dtype=real),
        u_ref: wp.array2d(dtype=real),
        A: wp.array3d(dtype=real),
        softness: wp.array2d(dtype=real),
        u_out: wp.array2d(dtype=real),
        slack: wp.array2d(dtype=real),
        status: wp.array(dtype=wp.int64),
        multipliers: wp.array2d(dtype=f64),
        d_u: wp.array2d(dtype=real),
        d_slack: wp.array2d(dtype=real),
        d_H: wp.array3d(dtype=real),
        d_u_ref: wp.array2d(dtype=real),
        d_A: wp.array3d(dtype=real),
        d_b: wp.array2d(dtype=real),
        d_lower: wp.array2d(dtype=real),
        d_upper: wp.array2d(dtype=real),
        d_softness: wp.array2d(dtype=real),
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
                    softness,
                    u_out,
                    status,
                    multipliers,
                    d_u,
                    d_H,
                    d_u_ref,
                    d_A,
                    d_b,
                    d_lower,
                    d_upper,
                    d_softness,
                    p,
                    wp.min(LANES, end - p),
                )
            if (left >> lane) & 1 == 0:
                continue
            for i in range(m):
                d_b[p, i] = real(0.0)
                d_softness[p, i] = real(0.0)
                for j in range(n):
                    d_A[p, i, j] = real(0.0)
            for j in range(n):
                d_lower[p, j] = real(0.0)
                d_upper[p, j] = real(0.0)
            if status[p] == wp.int64(_INVALID):
                for i in range(n * n):
                    d_u_ref[p, i // n] = real(0.0)
                    d_H[p, i // n, i % n] = real(0.0)
                continue
            Ap = A[p]
            unwhiten = inverse_factor(H[p])
            u, g = load(u_out, p), load(d_u, p)
            size = int(0)
            for i in range(m + n):
                if i < m and slack[p, i] > real(0.0):
                    g -= load(Ap, i) * f64(d_slack[p, i])
                    d_b[p, i] = d_slack[p, i]
                    for j in range(n):
                        d_A[p, i, j] = -d_slack[p, i] * u_out[p, j]
                if multipliers[p, i] != ZERO:
                    if i < m:
                        store_row(i, load(Ap, i) @ unwhiten, f64(softness[p, i]), rows, s)
                    else:
                        store_row(i, unwhiten[i - m], -ONE, rows, s)
                    append(size, i, rows, members, U, s)
                    size += 1

            whitened = g @ unwhiten
            for k in range(size):
                s[WORK, k] = wp.dot(rows[members[k]], whitened)
            solve_gram(size, U, s)
            for k in range(size):
                whitened -= rows[members[k]] * s[WORK, k]
            adjoint = unwhiten @ whitened

            back, d_Hp = f64(0.5) * (load(u_ref, p) - u), d_H[p]
            for i in range(n):
                for j in range(n):
                    d_Hp[i, j] = real(adjoint[i] * back[j] + adjoint[j] * back[i])
            for k in range(size):
                i = members[k]
                q, lam = s[WORK, k] * s[SCALE, i], multipliers[p, i] * s[SCALE, i]
                if i < m:
                    row = adjoint * lam - u * q
                    # Without slack, this term is as small as the compliance.
                    if slack[p, i] > real(0.0):
                        direction = unwhiten @ rows[i] / s[SCALE, i]
                        pull = direction * (q * lam * COMPLIANCE)
                        for entry in range(n * n):
                            r, c = entry // n, entry % n
                            d_Hp[r, c] = d_Hp[r, c] + real(pull[r] * direction[c])
                        row -= pull * f64(2.0)
                    for j in range(n):
                        d_A[p, i, j] = d_A[p, i, j] + real(row[j])
                    d_b[p, i] = d_b[p, i] + real(q)
                    d_softness[p, i] = real(-q * lam)
                    g -= load(Ap, i) * q
                else:
                    g[i - m] = g[i - m] - q
                    if lam > ZERO:
                        d_lower[p, i - m] = real(q)
                    else:
                        d_upper[p, i - m] = real(q)
            for i in range(n):
                d_u_ref[p, i] = real(g[i])

    return backward
