"""What a robot can sense."""

from typing import NamedTuple

import torch
from torch import Tensor

from safemind.linalg import norm, skew


class State(NamedTuple):
    """A batch of sensed states. Joints and feet are in the order of the robot's `RobotSpec`."""

    base_quat_wxyz: Tensor
    base_lin_vel: Tensor
    base_ang_vel: Tensor
    joint_pos: Tensor
    joint_vel: Tensor
    foot_contact: Tensor
    """1 or 0."""

    def packed(self) -> Tensor:
        """(B, 38)."""
        return torch.cat(self, dim=1)

    @staticmethod
    def unpack(packed: Tensor) -> "State":
        return State(*packed.split([4, 3, 3, 12, 12, 4], dim=1))

    def velocity(self) -> Tensor:
        """ν, (B, 18)."""
        return torch.cat([self.base_lin_vel, self.base_ang_vel, self.joint_vel], dim=1)

    def rotation(self) -> Tensor:
        """From the base frame to the world's, (B, 3, 3)."""
        unit = self.base_quat_wxyz / norm(self.base_quat_wxyz)[:, None]
        turn = skew(unit[:, 1:])
        return torch.eye(3, dtype=unit.dtype, device=unit.device) + 2 * (unit[:, :1, None] * turn + turn @ turn)
