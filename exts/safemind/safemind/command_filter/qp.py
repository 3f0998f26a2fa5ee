"""The command QP:  min ½ |u − reference|²  over (vx, vy, yaw rate), subject to stochastic barrier constraints.

With a response time τ, the robot stops at  p + τ v,  and that point moves at the commanded velocity. So with
ψ = gap − margin − τ × closing speed,  each constraint reads

    n · u  ≥  drift − share × α ψ + κ σ,      σ² = tracking error² + (α × position uncertainty)².
"""

from typing import NamedTuple

import torch
from torch import Tensor

from safemind.command_filter.constraints import COLUMNS, ESCAPE_SPEED, RESPONSE_TIME, TOP_COMMAND
from safemind.common.linalg import Constants
from safemind.qp import solve_qp

_YAW_COST = 0.5
_HARD = 1e-4
"""The softness of a hard constraint. Contradictory ones then share the shortfall smoothly."""


class CommandOutput(NamedTuple):
    command: Tensor
    status: Tensor
    binding: Tensor


class CommandQP(Constants):
    def __init__(self) -> None:
        super().__init__()
        self.cost, self.top = self.constant([[1, 0, 0], [0, 1, 0], [0, 0, _YAW_COST]]), self.constant(TOP_COMMAND)

    def forward(self, reference: Tensor, constraints: Tensor, gains: Tensor, tracking_error: Tensor) -> CommandOutput:
        """`constraints` is (B, k, `COLUMNS`), `gains` their margin, alpha and kappa, and `tracking_error` (B, 1)."""
        constraint, (margin, alpha, kappa) = dict(zip(COLUMNS, constraints.unbind(2), strict=True)), gains.unbind(2)
        psi = constraint["gap"] - margin - RESPONSE_TIME * constraint["closing"].relu()
        sigma = (tracking_error.square() + (alpha * constraint["uncertainty"]).square()).sqrt()
        wanted = constraint["drift"] + (kappa * sigma - constraint["share"] * alpha * psi).clamp(max=ESCAPE_SPEED)
        on, top = (constraint["share"] > 0).to(constraints.dtype), torch.maximum(self.top, reference.abs())
        solution = solve_qp(
            self.cost + torch.zeros_like(reference)[..., None],
            reference,
            constraints[..., :3] * on[..., None],
            wanted * on,
            -top,
            top,
            softness=constraint["softness"] + _HARD,
            refine=False,
        )
        return CommandOutput(solution.u, solution.status, solution.active[:, : int(constraints.shape[1])])
