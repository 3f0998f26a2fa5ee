"""Each joint's torque stays within `max_torque` and under the motor's torque-speed line. This is never relaxed."""

import torch
from torch import Tensor

from safemind.barriers.base import Context, InputBarrier, InputRows
from safemind.robots import Robot


class Torque(InputBarrier):
    name = "torque"
    size = 0

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.stall, self.free_speed = robot.spec.stall_torque, robot.speed_limit

    def torque_range(self, context: Context) -> tuple[Tensor, Tensor]:
        limit, back = context.limits["max_torque"], context.state.joint_vel * (self.stall / self.free_speed)

        def limited(torque: Tensor) -> Tensor:
            return torch.minimum(torch.maximum(torque, -limit), limit)

        return limited(-self.stall - back), limited(self.stall - back)

    def forward(self, context: Context, torque: Tensor) -> InputRows:
        return InputRows(h=1 - torque.abs() / context.limits["max_torque"])
