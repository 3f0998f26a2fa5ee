"""The QP layer's inputs, outputs and tolerances."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

ROW_COMPLIANCE = 1e-9
"""Slack per unit multiplier of a constraint of unit length: the inverse of the last-resort penalty weight."""
RELAXED_TOLERANCE = 1e-5
"""Slack counts once it exceeds this, per unit constraint length and relative to the size of the correction."""
RELATIVE_TOLERANCE = 1e-11
ROUNDING = 1e-15
"""A constraint is violated beyond RELATIVE_TOLERANCE of its own scale plus ROUNDING of the multipliers' sum."""
SMALLEST_ROW = 1e-60
"""A constraint whose squared length is below this counts as zero."""
TOUCHING = 1e-9
"""A constraint of unit length touches the solution within this, plus as much of its own scale."""

# The columns of the forward kernel's findings: `Conditioning`, and the number of constraints and bounds that touch the
# solution with no multiplier.
FINDINGS = 3
CONDITION, PENALTY_SHARE, TOUCHING_SIDES = range(FINDINGS)


class Problem(NamedTuple):
    """A batch of problems with every optional part filled in."""

    H: Tensor
    u_ref: Tensor
    A: Tensor
    b: Tensor
    lower: Tensor
    upper: Tensor
    softness: Tensor

    def select(self, indices: Tensor) -> "Problem":
        return Problem(*(part[indices] for part in self))


class Conditioning(NamedTuple):
    """What tells how far a solution can be trusted. Each is (B,)."""

    condition: Tensor
    """A lower bound on the condition number of H: its largest diagonal entry over its smallest Cholesky pivot."""
    penalty_share: Tensor
    """The last-resort penalty, as a multiple of the rest of the cost. It is far above 1 if constraints contradict."""


class QPSolution(NamedTuple):
    """The result of `solve_qp`. `u` and `slack` carry gradients."""

    u: Tensor
    """(B, n), always finite and within the bounds."""
    slack: Tensor
    """(B, m): how far each constraint falls short, in its own units. Zero unless the status says otherwise."""
    status: Tensor
    """(B,) values of `QPStatus`."""
    active: Tensor
    """(B, m + n): 1 for a binding constraint or lower bound, -1 for a binding upper bound, else 0."""


Solved = tuple[QPSolution, Callable[[], Conditioning]]
"""A back end's result. The conditioning is worked out only on demand."""
