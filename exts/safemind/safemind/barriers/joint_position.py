"""Each joint's distance from the nearer end of its range, less `joint_margin`, in units of half a radian."""

import numpy as np
import torch

from safemind.barriers import Context, StateBarrier, StateRows
from safemind.robots import Robot

_UNIT = 0.5


class JointPosition(StateBarrier):
    name = "joint_position"
    size = 12
    alpha = 60.0
    softness = 0.001
    hinders_stepping = False
    per_joint = True
    largest_margin = 0.12

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.middle = self.constant(robot.joint_ranges.mean(axis=1))
        self.half_range = self.constant(np.ptp(robot.joint_ranges, axis=1) / 2)
        self.joints = self.constant(np.eye(18)[6:])

    def forward(self, context: Context) -> StateRows:
        offset = context.state.joint_pos - self.middle
        inward = (offset < 0).to(offset.dtype) * 2 - 1
        return StateRows(
            h=(self.half_range - offset.abs() - context.settings.joint_margin) / _UNIT,
            rate=inward * context.state.joint_vel / _UNIT,
            jacobian=inward[..., None] * (self.joints / _UNIT),
            drift=torch.zeros_like(offset),
            mode=inward,
        )
