"""A batched, differentiable quadratic program."""

from safemind.qp.solve import solve_qp
from safemind.qp.types import QPSolution
from safemind.status import QPStatus

__all__ = ["QPSolution", "QPStatus", "solve_qp"]
