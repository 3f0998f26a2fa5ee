# mypy: ignore-errors
# Warp compiles these functions: their annotations are Warp types built at run time, which mypy cannot follow.
"""The factorisations that the forward and backward kernels share, for a fixed number of inputs.

Rows are whitened by H = L Lᵀ and scaled to unit length. The Gram matrix of the active rows, with each row's compliance
on its diagonal, is kept as U diag(d) Uᵀ with U unit lower triangular.
"""

import functools
from types import SimpleNamespace

import warp as wp

from safemind.qp.types import ROW_COMPLIANCE, SMALLEST_ROW

f64 = wp.float64

ZERO = wp.constant(f64(0.0))
ONE = wp.constant(f64(1.0))
COMPLIANCE = wp.constant(f64(ROW_COMPLIANCE))
_SMALLEST_ROW = wp.constant(f64(SMALLEST_ROW))
_SMALLEST_PIVOT = wp.constant(f64(1e-15))

# The rows of a worker's scratch table, each with one entry per constraint.
SCALE, GIVE, PIVOT, LOW, HIGH, MULTIPLIER, SIGN, WORK = range(8)
SCRATCH_ROWS = 8


@functools.cache
def factor_functions(n: int, real: type) -> SimpleNamespace:
    """Warp functions for problems with `n` inputs whose tensors hold `real`."""
    vec = wp.types.vector(n, f64)
    mat = wp.types.matrix((n, n), f64)

    @wp.func
    def load(values: wp.array2d(dtype=real), row: int) -> vec:
        result = vec()
        for j in range(n):
            result[j] = f64(values[row, j])
        return result

    @wp.func
    def inverse_factor(H: wp.array2d(dtype=real)) -> mat:
        """L⁻ᵀ of the symmetric part of H. Its last entry is not positive unless H is positive definite."""
        table = mat()
        inverse = mat()
        for i in range(n):
            inverse[i, i] = ONE
            for j in range(n):
                table[i, j] = f64(0.5) * (f64(H[i, j]) + f64(H[j, i]))
        # Elimination on whole rows does more arithmetic than Cholesky's loops, but on the vector units.
        k = int(0)
        while k < n:
            if not (table[k, k] > ZERO and wp.isfinite(table[k, k])):
                return mat()
            scale = ONE / wp.sqrt(table[k, k])
            pivot, solved = table[k] * scale, inverse[k] * scale
            inverse[k] = solved
            for below in range(k + 1, n):
                table[below] = table[below] - pivot * pivot[below]
                inverse[below] = inverse[below] - solved * pivot[below]
            k += 1
        return wp.transpose(inverse)

    @wp.func
    def store_row(
        i: int, whitened: vec, softness: f64, rows: wp.array(dtype=vec), scratch: wp.array2d(dtype=f64)
    ) -> f64:
        """Store row `i` at unit length and return the factor that does it, or zero for a zero row.

        A negative softness marks a bound, which has no give.
        """
        square = wp.dot(whitened, whitened)
        scale = f64(0.0)
        if square > _SMALLEST_ROW:
            scale = ONE / wp.sqrt(square)
        rows[i] = whitened * scale
        scratch[SCALE, i] = scale
        scratch[GIVE, i] = wp.where(softness < ZERO, ZERO, COMPLIANCE + softness * scale * scale)
        return scale

    @wp.func
    def append(
        size: int,
        i: int,
        rows: wp.array(dtype=vec),
        members: wp.array(dtype=int),
        U: wp.array2d(dtype=f64),
        scratch: wp.array2d(dtype=f64),
    ) -> None:
        """Make row `i` the last of `size` + 1 members."""
        row = rows[i]
        pivot = ONE + scratch[GIVE, i]
        for k in range(size):
            value = wp.dot(rows[members[k]], row)
            for j in range(k):
                value -= U[k, j] * scratch[WORK, j]
            scratch[WORK, k] = value
            entry = value / scratch[PIVOT, k]
            U[size, k] = entry
            pivot -= entry * value
        scratch[PIVOT, size] = wp.max(pivot, _SMALLEST_PIVOT)
        members[size] = i

    @wp.func
    def remove(
        size: int, slot: int, members: wp.array(dtype=int), U: wp.array2d(dtype=f64), scratch: wp.array2d(dtype=f64)
    ) -> None:
        """Drop the member at `slot`: the later ones move up and take a rank-one update."""
        weight = scratch[PIVOT, slot]
        for k in range(slot, size - 1):
            members[k] = members[k + 1]
            scratch[WORK, k] = U[k + 1, slot]
            for j in range(k):
                U[k, j] = U[k + 1, wp.where(j < slot, j, j + 1)]
        for k in range(slot, size - 1):
            value = scratch[WORK, k]
            old = scratch[PIVOT, k + 1]
            new = old + weight * value * value
            gain = weight * value / new
            weight = weight * old / new
            scratch[PIVOT, k] = new
            for j in range(k + 1, size - 1):
                scratch[WORK, j] = scratch[WORK, j] - value * U[j, k]
                U[j, k] = U[j, k] + gain * scratch[WORK, j]

    @wp.func
    def solve_gram(size: int, U: wp.array2d(dtype=f64), scratch: wp.array2d(dtype=f64)) -> None:
        """Replace the WORK row by the Gram matrix's inverse times it."""
        for k in range(size):
            value = scratch[WORK, k]
            for j in range(k):
                value -= U[k, j] * scratch[WORK, j]
            scratch[WORK, k] = value
        for k in range(size - 1, -1, -1):
            value = scratch[WORK, k] / scratch[PIVOT, k]
            for j in range(k + 1, size):
                value -= U[j, k] * scratch[WORK, j]
            scratch[WORK, k] = value

    return SimpleNamespace(
        vec=vec,
        mat=mat,
        load=load,
        inverse_factor=inverse_factor,
        store_row=store_row,
        append=append,
        remove=remove,
        solve_gram=solve_gram,
    )
