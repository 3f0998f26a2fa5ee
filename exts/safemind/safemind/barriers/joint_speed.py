"""Each joint's speed:  h = 1 − (speed / max_joint_speed)²."""

import numpy as np
import torch

from safemind.barriers.base import Context, StateBarrier, StateRows
from safemind.robots import Robot

_WATCHED_ABOVE = 0.5
"""Of the limit. Near zero speed the row has no authority and its linearisation says nothing."""


class JointSpeed(StateBarrier):
    name = "joint_speed"
    size = 12
    order = 1
    alpha = 80.0
    softness = 1.0

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.joints = self.constant(np.eye(18)[6:])

    def forward(self, context: Context) -> StateRows:
        limit = context.limits["max_joint_speed"]
        share = context.state.joint_vel / limit
        return StateRows(
            h=1 - share * share,
            jacobian=(-2 * share / limit)[..., None] * self.joints,
            drift=torch.zeros_like(share),
            mode=share.sign() * (share.abs() > _WATCHED_ABOVE).to(share.dtype),
            curvature=-2 / (limit * limit) * self.joints,
        )
