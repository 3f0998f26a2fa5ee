"""What a robot can sense."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import quaternion_matrix
from safemind.common.state import BODY_SIZE, STATE_LAYOUT


class State(NamedTuple):
    """A batch of sensed states. Joints and feet are in the order of the robot's `RobotSpec`."""

    base_quat_wxyz: Tensor
    base_lin_vel: Tensor
    base_ang_vel: Tensor
    joint_pos: Tensor
    joint_vel: Tensor
    foot_contact: Tensor
    """1 or 0."""
    terrain_heights: Tensor | None = None
    """The scan of `safemind.terrains.scan`, with NaN where unknown, for a filter that takes one."""

    def packed(self) -> Tensor:
        """(B, 38), and then the terrain heights if there are any."""
        return torch.cat([part for part in self if part is not None], dim=1)

    @staticmethod
    def unpack(packed: Tensor) -> "State":
        scan = int(packed.shape[1]) - BODY_SIZE
        return State(*packed.split([*STATE_LAYOUT.values(), *([scan] if scan else [])], dim=1))

    @staticmethod
    def resting(joint_pos: Sequence[float]) -> "State":
        """One level, motionless robot, with no foot in contact."""
        return State.unpack(torch.tensor([[1.0, *[0.0] * 9, *joint_pos, *[0.0] * 16]]))

    def velocity(self) -> Tensor:
        """ν, (B, 18)."""
        return torch.cat([self.base_lin_vel, self.base_ang_vel, self.joint_vel], dim=1)

    def rotation(self) -> Tensor:
        """From the base frame to the world's, (B, 3, 3)."""
        return quaternion_matrix(self.base_quat_wxyz)
