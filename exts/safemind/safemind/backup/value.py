"""A learned barrier: "the backup policy can still save it".

The margin of a pose is 1 when it is level and high, and 0 at `LOST_TILT` or `LOST_HEIGHT`. The barrier is the least
margin that the body will keep if the policy's targets stand for another moment and the backup policy then takes over.
An ensemble gives its mean and σ. It sees the body, the feet and the torques asked for. With more inputs it did worse on
gaits that it had never met.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from safemind.common.linalg import Constants
from safemind.model import GRAVITY, State
from safemind.robots import Robot

LOST_TILT = 0.5
"""Against the ground [rad]."""
LOST_HEIGHT = 0.5
_AMPLE_HEIGHT = 0.65
"""Both are shares of the standing height."""
LEAST_MARGIN = -0.3
"""Every fall counts as this."""
_MEMBERS = 4
_INPUTS = 44
_HIDDEN = 64
_LOG_STD_RANGE = (math.log(0.02), math.log(0.6))


class ValueEstimate(NamedTuple):
    """Each is (B, 1)."""

    mean: Tensor
    sigma: Tensor


def pose_margin(tilt: Tensor, height: Tensor) -> Tensor:
    """From the larger of roll and pitch, and the height in standing heights."""
    over_ground = (height - LOST_HEIGHT) / (_AMPLE_HEIGHT - LOST_HEIGHT)
    return torch.minimum(1 - tilt / LOST_TILT, over_ground).clamp(min=LEAST_MARGIN)


class LearnedBarrier(Constants):
    def __init__(self, robot: Robot) -> None:
        super().__init__()
        self.length = robot.standing_height
        self.speed, self.torque = math.sqrt(GRAVITY * self.length), robot.torque_scale
        self.default_foot_pos = self.constant(robot.default_foot_pos.ravel().tolist())
        sizes = [(_INPUTS, _HIDDEN), (_HIDDEN, _HIDDEN), (_HIDDEN, 2)]
        self.weights = nn.ParameterList(torch.randn(_MEMBERS, *size) / math.sqrt(2 * size[0]) for size in sizes)
        self.biases = nn.ParameterList(torch.zeros(_MEMBERS, 1, width) for _, width in sizes)

    def features(self, state: State, feet: Tensor, lagged: Tensor, torque: Tensor, gains: Tensor) -> Tensor:
        """At about unit size. `feet` are in the base frame. `lagged` and `gains` are the backup policy's."""
        spin = self.speed / self.length
        parts = [
            state.rotation()[:, 2, :2] * 6,
            state.base_lin_vel * (3 / self.speed),
            state.base_ang_vel * (4 / spin),
            (state.base_lin_vel - lagged[:, :3]) * (10 / self.speed),
            (state.base_ang_vel - lagged[:, 3:]) * (4 / spin),
            (feet.flatten(1) - self.default_foot_pos) * (5 / self.length),
            state.foot_contact - 0.5,
            gains + torch.zeros_like(lagged[:, :2]),
            (torque / self.torque).clamp(-2, 2),
        ]
        return torch.cat(parts, dim=1).clamp(-6, 6)

    def _heads(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's mean and log standard deviation, (members, B, 1)."""
        values = features
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            values = (values.relu() if layer else values) @ weight + bias
        low, high = _LOG_STD_RANGE
        return values[..., :1], low + (high - low) * values[..., 1:].sigmoid()

    def forward(self, features: Tensor) -> ValueEstimate:
        means, log_std = self._heads(features)
        mean = means.mean(0)
        return ValueEstimate(mean, ((2 * log_std).exp() + (means - mean).square()).mean(0).sqrt())

    def loss(self, features: Tensor, margin: Tensor) -> Tensor:
        """`features` are (members, B, n) or (B, n). The Gaussian likelihood, weighted by σ so that hard cases count."""
        means, log_std = self._heads(features)
        likelihood = log_std + 0.5 * (margin - means).square() * (-2 * log_std).exp()
        return (likelihood * log_std.detach().exp()).mean()
