"""The reference back end: qpth's interior-point method and its own gradients. It has no warm start."""

from typing import Any

import torch
from qpth.qp import QPFunction
from torch import Tensor

from safemind.common.linalg import matvec
from safemind.qp.gradients import differentiable, on_active_set
from safemind.qp.least_distance import FAR, LeastDistance, solve_through
from safemind.qp.types import Problem, Solved

_BINDING = 1e-6
_STATIONARY = 1e-5
"""qpth may stop at a feasible point that is not the best, so its result is compared with its active set's."""
_PATIENCE = 20
"""On an infeasible problem, qpth's residual grows for a while before it falls."""


def solve(problem: Problem, warm_start: Tensor | None, max_iterations: int, refine: bool) -> Solved:
    """`max_iterations` counts interior-point iterations here."""

    def solver(form: LeastDistance) -> tuple[Tensor, Tensor, Tensor]:
        batch, size, _ = form.E.shape
        bounds = slice(problem.A.shape[1], None)
        G, h = torch.cat([-form.E, form.E[:, bounds]], 1), torch.cat([-form.low, form.high[:, bounds]], 1)
        present = h < FAR**0.5
        G, h = G * present[..., None], h.where(present, 1.0)
        cost, nothing = torch.eye(size).to(G).repeat(batch, 1, 1), G.new_empty(0)
        function = QPFunction(verbose=-1, maxIter=max_iterations, notImprovedLim=_PATIENCE, check_Q_spd=False)
        x = function(cost, G.new_zeros(batch, size), G, h, nothing, nothing)
        with torch.no_grad():
            value = matvec(form.E, x)
            active = (value < form.low + _BINDING).double() - (value > form.high - _BINDING).double()
            size = 1 + x.abs().amax(1)
            feasible = (matvec(G, x) - h).amax(1) < _BINDING * size
            converged = feasible & ((x - on_active_set(form, active)).abs().amax(1) < _STATIONARY * size)
        if x.requires_grad:
            x = _FirstOrHigher.apply(x, differentiable(form, x.detach(), active))
        return x, active, converged

    return solve_through(problem, solver)


class _FirstOrHigher(torch.autograd.Function):
    """qpth's gradient cannot be differentiated again, so one that will be takes the other way."""

    @staticmethod
    def forward(ctx: Any, by_qpth: Tensor, on_active_set: Tensor) -> Tensor:
        return by_qpth.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        return (None, gradient) if torch.is_grad_enabled() else (gradient, None)
