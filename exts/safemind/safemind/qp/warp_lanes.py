# mypy: ignore-errors
# Warp compiles these functions: their annotations are Warp types built at run time, which mypy cannot follow.
"""The CPU's shortcut: eight problems at once, one in each lane of the vector units.

It takes only what is well conditioned, and checks its own answer. Each function returns a bit for every problem that it
has left to the general method, which on CUDA is all of them.
"""

from pathlib import Path

import warp as wp

from safemind.common.status import QPStatus
from safemind.qp import types

LANES = 8
_MOST_INPUTS = 16
_CONSTANTS = {
    "MOST_ROWS": 64,
    "LEAST_PIVOT": 1e-5,
    "LARGEST_RESIDUAL": 1e-10,
    "COMPLIANCE": types.ROW_COMPLIANCE,
    "SMALLEST_ROW": types.SMALLEST_ROW,
    "RELATIVE": types.RELATIVE_TOLERANCE,
    "ROUNDING": types.ROUNDING,
    "RELAXED_TOLERANCE": types.RELAXED_TOLERANCE,
    "TOUCHING": types.TOUCHING,
    "CONDITION": types.CONDITION,
    "PENALTY_SHARE": types.PENALTY_SHARE,
    "TOUCHING_SIDES": types.TOUCHING_SIDES,
    "OPTIMAL": int(QPStatus.OPTIMAL),
    "RELAXED": int(QPStatus.RELAXED),
}


def _source(direction: str, n: int, real: type) -> str:
    if n > _MOST_INPUTS:
        return "return -1;"
    lines = [
        "#ifdef __CUDA_ARCH__\nreturn -1;\n#else",
        f"typedef wp::{real.__name__} real;",
        *(f"constexpr auto {name} = {value!r};" for name, value in (_CONSTANTS | {"N": n}).items()),
        "if (A.shape[1] > MOST_ROWS || A.shape[1] == 0) return -1;",
        *(Path(__file__).with_name(f"lanes_{part}.h").read_text("utf-8") for part in ("common", direction)),
        "#endif\n",
    ]
    return "\n".join(lines).encode("ascii", "ignore").decode()


def forward_lanes(n: int, real: type) -> wp.Function:
    @wp.func_native(_source("forward", n, real))
    def eight_forward(
        H: wp.array3d(dtype=real),
        u_ref: wp.array2d(dtype=real),
        A: wp.array3d(dtype=real),
        b: wp.array2d(dtype=real),
        lower: wp.array2d(dtype=real),
        upper: wp.array2d(dtype=real),
        softness: wp.array2d(dtype=real),
        u_out: wp.array2d(dtype=real),
        slack: wp.array2d(dtype=real),
        status: wp.array(dtype=wp.int64),
        active: wp.array2d(dtype=real),
        multipliers: wp.array2d(dtype=wp.float64),
        findings: wp.array2d(dtype=wp.float64),
        max_iterations: int,
        first: int,
        count: int,
    ) -> int: ...

    return eight_forward


def backward_lanes(n: int, real: type) -> wp.Function:
    @wp.func_native(_source("backward", n, real))
    def eight_backward(
        H: wp.array3d(dtype=real),
        u_ref: wp.array2d(dtype=real),
        A: wp.array3d(dtype=real),
        softness: wp.array2d(dtype=real),
        u_out: wp.array2d(dtype=real),
        status: wp.array(dtype=wp.int64),
        multipliers: wp.array2d(dtype=wp.float64),
        d_u: wp.array2d(dtype=real),
        d_H: wp.array3d(dtype=real),
        d_u_ref: wp.array2d(dtype=real),
        d_A: wp.array3d(dtype=real),
        d_b: wp.array2d(dtype=real),
        d_lower: wp.array2d(dtype=real),
        d_upper: wp.array2d(dtype=real),
        d_softness: wp.array2d(dtype=real),
        first: int,
        count: int,
    ) -> int: ...

    return eight_backward
