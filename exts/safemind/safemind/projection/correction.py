"""The QP.

    min ½ δᵀ (I + GᵀQG) δ   s.t.   barrier constraints (soft),   bounds on the targets (hard)

δ is the change from the bounded targets, in units of a tenth of the robot's torque. G maps it to the base's
acceleration, and Q is learned.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from safemind.barriers import InputConstraints
from safemind.common.linalg import Constants, matvec
from safemind.common.status import QPStatus
from safemind.common.tracing import outside_kernel, skippable
from safemind.model.estimate import Estimate
from safemind.model.lookahead import Lookahead
from safemind.model.prediction import NEAR_HORIZON
from safemind.projection import condition
from safemind.projection.barrier_set import BarrierSet, Bounded, Constraints
from safemind.projection.config import FilterCfg
from safemind.qp import QPSolution, solve_qp
from safemind.robots import Robot

SLACK_TOLERANCE = 0.1
"""Soft constraints always give a little. The status is RELAXED once one gives more than this, in units of h."""
_UNITS_IN_FULL_TORQUE = 10
_UNENFORCED = 1e3
"""Taken off a constraint's bound, it leaves the constraint slack whatever the correction."""


class Correction(NamedTuple):
    targets: Tensor
    status: Tensor
    solution: QPSolution
    shortfall: Tensor
    """Of each state constraint under the policy's targets."""
    active: Tensor
    """How far each state constraint shaped the result."""
    binding: Tensor
    """The same for each barrier."""


class Corrector(Constants):
    def __init__(
        self, robot: Robot, barriers: BarrierSet, cfg: FilterCfg, acceleration_scale: Sequence[float], backend: str
    ) -> None:
        super().__init__()
        self.barriers, self.cfg, self.backend = barriers, cfg, backend
        self.torque_unit = robot.torque_scale / _UNITS_IN_FULL_TORQUE
        self.eye = self.constant(np.eye(12))
        self.cost_blocks = self.constant(np.repeat(np.eye(2), 3, axis=1) / acceleration_scale[:6])
        on_state, on_input = np.split(barriers.softness.numpy(), [barriers.state_size])
        self.softness = self.constant([*([on_state.min()] if cfg.composite else on_state), *on_input])

    def forward(
        self,
        lookahead: Lookahead,
        bounded: Bounded,
        constraints: Constraints,
        ahead: condition.Forecast,
        inputs: Sequence[InputConstraints],
        estimate: Estimate,
        kappa: Tensor,
        cost: Tensor,
        enforced: Tensor,
        warm_start: Tensor,
    ) -> Correction:
        barriers, settings = self.barriers, lookahead.context.settings
        state_on, input_on = (enforced @ barriers.members_of).split([barriers.state_size, barriers.input_size], dim=-1)
        constraints, kappa = constraints._replace(mode=constraints.mode * state_on), barriers.per_constraint(kappa)
        each = condition.per_barrier(constraints, ahead, kappa)
        rule, share = each, constraints.mode.abs()
        if self.cfg.composite:
            rule, share = condition.composite(constraints, ahead, estimate, kappa, self.cfg.sharpness, settings.ito)

        unit, count = self.torque_unit / settings.kp, int(rule.b.shape[1])
        A = [
            rule.A * unit.unsqueeze(-2),
            *(constraint.gain * self.torque_unit for constraint in inputs if constraint.gain is not None),
        ]
        b = [rule.b - matvec(rule.A, bounded.targets - lookahead.targets)]
        b += [constraint.bound for constraint in inputs if constraint.bound is not None]
        reach = settings.max_correction * _UNITS_IN_FULL_TORQUE
        problem = (
            torch.cat(b, dim=1) - _UNENFORCED * pad(1 - input_on, (count, 0)),
            torch.maximum((bounded.low - bounded.targets) / unit, -reach),
            torch.minimum((bounded.high - bounded.targets) / unit, reach),
        )
        hessian = self._hessian(lookahead, cost, unit)
        solution = outside_kernel(self.solve, hessian, torch.cat(A, dim=1), *problem, warm_start)
        slight = (solution.status == int(QPStatus.RELAXED)) & (solution.slack.amax(1) < SLACK_TOLERANCE)
        solution = solution._replace(status=torch.where(slight, int(QPStatus.OPTIMAL), solution.status))
        # Nearly always, every constraint holds as it is. A NaN counts as one that does not.
        solution = QPSolution(*skippable(~(problem[0] <= 0), solution))

        on_state, on_input, _ = solution.active.split([count, barriers.input_size, 12], dim=1)
        active = on_state * share.detach()
        return Correction(
            targets=bounded.targets + solution.u * unit,
            status=solution.status,
            solution=solution,
            shortfall=each.b,
            active=active,
            binding=torch.cat([active, on_input], dim=1) @ barriers.members_of.transpose(0, 1),
        )

    def _hessian(self, lookahead: Lookahead, cost: Tensor, unit: Tensor) -> Tensor:
        mean_torque = lookahead.prediction.near.impulse.gain * (unit / NEAR_HORIZON).unsqueeze(-2)
        weighted = (cost @ self.cost_blocks)[..., None] * (lookahead.context.dynamics.gain[:, :6] @ mean_torque)
        return self.eye + weighted.transpose(1, 2) @ weighted

    def solve(self, H: Tensor, A: Tensor, b: Tensor, lower: Tensor, upper: Tensor, active: Tensor) -> QPSolution:
        options = {"softness": self.softness + torch.zeros_like(b), "warm_start": active}
        reference = torch.zeros_like(lower)
        return solve_qp(H, reference, A, b, lower, upper, self.backend, **options, max_iterations=100, refine=False)
