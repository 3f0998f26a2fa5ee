"""The reference back end: qpth's interior-point method and its own gradients. It has no warm start."""

import torch
from qpth.qp import QPFunction
from torch import Tensor

from safemind.common.linalg import matvec
from safemind.qp.least_distance import FAR, LeastDistance, solve_through
from safemind.qp.types import Problem, QPSolution

_BINDING = 1e-6
_PATIENCE = 20
"""On an infeasible problem, qpth's residual grows for a while before it falls."""


def solve(problem: Problem, warm_start: Tensor | None, max_iterations: int) -> QPSolution:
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
            converged = (matvec(G, x) - h).amax(1) < _BINDING * (1 + x.abs().amax(1))
        return x, active, converged

    return solve_through(problem, solver)
