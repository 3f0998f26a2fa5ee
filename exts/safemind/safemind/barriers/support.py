"""The capture point stays within `step_reach` of the feet, ahead, behind, left and right.

The capture point ξ = c + ċ √(standing height / g) is where the robot must step in order to stop. Along a level
direction d,  h = 1 + (the farthest foot − ξ) · d / step_reach.  Swing feet count, since they are about to land.
"""

import math

import torch

from safemind.barriers import Context, StateBarrier, StateRows
from safemind.barriers.tilt import euler_rates, level_axes
from safemind.common.linalg import matvec
from safemind.model import GRAVITY
from safemind.robots import Robot


class Support(StateBarrier):
    name = "support"
    by_default = False
    size = 4
    order = 1
    alpha = 30.0
    softness = 0.3

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.time = math.sqrt(robot.standing_height / GRAVITY)

    def forward(self, context: Context) -> StateRows:
        motion = context.motion
        e = euler_rates(motion.up, context.state.base_ang_vel)
        ahead, left = level_axes(motion.up)
        directions = torch.stack([ahead, left, -ahead, -left], dim=1) / context.settings.step_reach
        turning = torch.cat([directions[:, 1:], directions[:, :1]], dim=1) * e.yaw[:, None, None]

        spans = (motion.feet.position - motion.com.position - self.time * motion.com.velocity).transpose(1, 2)
        span_rates = (motion.feet.velocity - motion.com.velocity).transpose(1, 2)
        farthest, foot = (directions @ spans).max(dim=2, keepdim=True)
        rate = (directions @ span_rates + turning @ spans).gather(2, foot)
        return StateRows(
            h=1 + farthest[..., 0],
            jacobian=-self.time * directions @ motion.com.jacobian[:, 0],
            drift=rate[..., 0] - self.time * matvec(directions, motion.com.drift[:, 0]),
        )
