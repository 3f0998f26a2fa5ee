"""A kinematic trot that a network imitates at the very start, so that PPO begins from a robot that lifts its feet."""

import math

import torch
from torch import Tensor

from safemind.model import GRAVITY, resting_feet
from safemind.robots import Robot
from safemind.walking.snapshot import STANDING_COMMAND

_LEAD = 0.04
"""Makes up for the delay and the actuators' lag [s]."""
_PLACEMENT = 0.3
"""The share of the capture point's offset by which a swing foot answers a velocity error."""


class Trot:
    """Raibert's foot placement, through the legs' Jacobians in the default pose."""

    def __init__(self, robot: Robot, frequency: float, device: str = "cpu") -> None:
        self._robot, self._frequency = robot, frequency
        feet = resting_feet(robot)
        self._jacobian = feet.jacobian[:, :, 6:].to(device)
        self._inverse = self._jacobian.flatten(0, 1).inverse()
        self._turning = torch.stack([-feet.position[:, 1], feet.position[:, 0]], dim=1).to(device)
        self._pairs = torch.tensor([1.0, -1.0, -1.0, 1.0], device=device)

    def _phase(self, cycles: Tensor) -> Tensor:
        return 2 * math.pi * (cycles[:, None] + self._frequency * _LEAD)

    def offsets(self, cycles: Tensor, command: Tensor, lin_vel: Tensor, moving: Tensor) -> Tensor:
        """From the default pose, after `cycles` strides. Robots that are not `moving` stand."""
        robot, phase, pairs = self._robot, self._phase(cycles), self._pairs * moving[:, None]
        swing, reach = (phase.sin() * pairs).clamp(min=0), -phase.cos() * pairs
        stride = (command[:, None, :2] + command[:, 2:, None] * self._turning) / (4 * self._frequency)
        correction = _PLACEMENT * math.sqrt(robot.standing_height / GRAVITY) * (lin_vel - command)[:, None, :2]
        along = reach[..., None] * stride + swing[..., None] * correction
        return torch.cat([along, robot.spec.swing_height * swing[..., None]], dim=2).flatten(1) @ self._inverse.T

    def action(self, cycles: Tensor, command: Tensor, lin_vel: Tensor) -> Tensor:
        """As the walking task takes it, with a cadence that leaves the clock as it is."""
        offsets = self.offsets(cycles, command, lin_vel, command.norm(dim=1) > STANDING_COMMAND)
        return torch.nn.functional.pad(offsets / self._robot.spec.action_scale, (0, 1))

    def straightened(self, share: Tensor) -> Tensor:
        """The offsets that lengthen every leg by a share of the standing height."""
        return -self._robot.standing_height * share[:, None] * self._inverse[:, 2::3].sum(1)

    def support(self, cycles: Tensor) -> Tensor:
        """The joint torques with which the stance legs carry the weight."""
        share = (0.5 - self._phase(cycles).sin() * self._pairs).clamp(0, 1) / 2
        return -self._robot.mass * GRAVITY * share @ self._jacobian[:, 2]
