"""A batched, differentiable quadratic program."""

from safemind.common.status import QPStatus
from safemind.qp.solve import solve_qp
from safemind.qp.types import QPSolution

__all__ = ["QPSolution", "QPStatus", "solve_qp"]
