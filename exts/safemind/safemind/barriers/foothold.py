"""A foot may come down only on good ground. It needs terrain heights, and asks nothing where they are unknown.

A scan point is a hazard if it lies well below a neighbour or below the local ground. With those blurred into a field
H from 0 to 1,  h = clearance / unit + 0.6 − 1.2 H:  over a hole a foot must stay up, or move on.
"""

import torch
from torch import Tensor

from safemind.barriers import Context, StateBarrier, StateRows
from safemind.barriers.tilt import level_axes
from safemind.common.linalg import dot, matvec, vecmat
from safemind.robots import Robot
from safemind.terrains.blocks import length_unit
from safemind.terrains.maps import EDGE_DROP
from safemind.terrains.scan import HOLE_DEPTH, SCAN_SHAPE, scan_axes

_ALLOWANCE = 0.6


class Foothold(StateBarrier):
    name = "foothold"
    by_default = False
    size = 4
    alpha = 60.0
    softness = 0.3
    needs_terrain = True

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        ahead, left = scan_axes(robot)
        self.ahead, self.left = self.constant(ahead), self.constant(left)
        self.spacing, self.unit = float(ahead[1] - ahead[0]), robot.standing_height / 4
        self.drop, self.pit = EDGE_DROP * length_unit(robot), HOLE_DEPTH * robot.standing_height

    def _hazards(self, context: Context) -> Tensor:
        assert context.state.terrain_heights is not None
        heights = context.state.terrain_heights.reshape(-1, *SCAN_SHAPE)
        known = heights == heights
        highest = filled = torch.where(known, heights, -1e3)
        for shifted in (
            torch.cat([filled[:, 1:], filled[:, -1:]], dim=1),
            torch.cat([filled[:, :1], filled[:, :-1]], dim=1),
            torch.cat([filled[:, :, 1:], filled[:, :, -1:]], dim=2),
            torch.cat([filled[:, :, :1], filled[:, :, :-1]], dim=2),
        ):
            highest = torch.maximum(highest, shifted)
        deep = filled < -(context.ground.height[:, None, None] + self.pit)
        return (known & (deep | (highest - filled > self.drop))).to(heights.dtype)

    def _blur(self, position: Tensor, grid: Tensor) -> Tensor:
        """Gaussian weights that sum to about 1, and their first two derivatives: (B, 4, 3, points)."""
        width = 0.55 * self.spacing
        z = (grid - position[..., None]) / width
        weight = (-z * z / 2).exp() * (self.spacing / width / (2 * torch.pi) ** 0.5)
        return torch.stack([weight, weight * z / width, weight * (z * z - 1) / width**2], dim=2)

    def forward(self, context: Context) -> StateRows:
        feet, normal = context.motion.feet, context.ground.normal
        ahead, left = level_axes(context.motion.up)
        along = self._blur(matvec(feet.position, ahead), self.ahead)
        across = self._blur(matvec(feet.position, left), self.left)
        # Entry (i, j) is H differentiated i times along and j times across.
        field = (along.flatten(1, 2) @ self._hazards(context)).reshape(-1, 4, 3, SCAN_SHAPE[1]) @ across.transpose(2, 3)
        field = field * (2 * _ALLOWANCE)
        vx, vy = matvec(feet.velocity, ahead), matvec(feet.velocity, left)
        slope = field[..., 1, :1] * ahead[:, None] + field[..., 0, 1:2] * left[:, None]
        bend = field[..., 2, 0] * vx * vx + 2 * field[..., 1, 1] * vx * vy + field[..., 0, 2] * vy * vy
        gradient = normal[:, None] / self.unit - slope
        return StateRows(
            h=context.ground.clearance / self.unit + _ALLOWANCE - field[..., 0, 0],
            rate=dot(gradient, feet.velocity),
            jacobian=vecmat(gradient, feet.jacobian),
            drift=dot(gradient, feet.drift) - bend,
            mode=(field[..., 0, 0] > 0.1).to(vx.dtype) * (1 - context.state.foot_contact),
        )
