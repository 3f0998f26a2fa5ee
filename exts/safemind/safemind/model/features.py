"""The inputs of the learned parts, scaled to about unit size."""

import math

import numpy as np
import torch
from torch import Tensor

from safemind.common.linalg import Constants, matvec
from safemind.model import GRAVITY
from safemind.model.lookahead import Lookahead
from safemind.model.prediction_error import ErrorMemory
from safemind.model.sensor_level import JitterMemory
from safemind.robots import Robot

FEATURES = 124
HISTORY = 18
"""The last features, which are the recent residuals."""
RISK_CONTEXT = 6
_USUAL_WINDOW = 0.02
"""[s]"""


class Features(Constants):
    def __init__(self, robot: Robot) -> None:
        super().__init__()
        length, weight = robot.standing_height, robot.mass * GRAVITY
        spin, torque = GRAVITY / length, weight * length / 8
        self.acceleration_scale = [GRAVITY / 2] * 3 + [spin] * 3 + [4 * spin] * 12
        """The typical size of the nominal model's error."""
        self.acceleration_unit = self.constant(self.acceleration_scale)
        sizes = [
            (3, 0.3),  # up
            (3, 0.7),  # base velocity
            (3, 1.0),
            (12, math.sqrt(spin) / 2),  # joint velocity
            (12, 0.3),  # joint position
            (4, 1.0),  # contact
            (4, length / 8),  # clearance
            (4, weight / 2),  # nominal load
            (36, torque),  # torque now, on arrival, and over the window
            (1, 0.01),  # window
        ]
        self.unit = self.constant([unit for count, unit in sizes for _ in range(count)])
        self.default_joint_pos = self.constant(robot.spec.default_joint_pos)
        self.own_gains = robot.spec.kp, robot.spec.kd
        self.level = self.constant([0, 0, 1])
        self.blocks = self.constant(np.repeat(np.diag([1 / 3, 1 / 3, 1 / 12]), [3, 3, 12], axis=0))

    def risk_context(self, errors: ErrorMemory) -> Tensor:
        """The recent error of the base's translation, its rotation and the joints: its size, and against the noise.

        It varies slowly, so that the prior on alpha and kappa does too.
        """
        error, noise = ((power @ self.blocks + 0.01).log() for power in (errors.error_power, errors.noise_power))
        return torch.cat([error / 2 + 1, error - noise], dim=1)

    def forward(self, lookahead: Lookahead, errors: ErrorMemory, sensors: JitterMemory) -> Tensor:
        """The residual model's input."""
        context, prediction = lookahead.context, lookahead.prediction
        state, dynamics, kp, kd = context.state, context.dynamics, context.settings.kp, context.settings.kd
        mean_torque = prediction.window_impulse.value / lookahead.window
        acceleration = dynamics.drift + matvec(dynamics.gain, mean_torque)
        load = matvec(dynamics.force_drift + matvec(dynamics.force_gain, mean_torque[:, None]), context.ground.normal)
        sensed = [
            context.motion.up - self.level,
            state.velocity(),
            state.joint_pos - self.default_joint_pos,
            state.foot_contact - 0.5,
            context.ground.clearance,
            load,
            kp * (lookahead.active_targets - state.joint_pos) - kd * state.joint_vel,
            kp * (lookahead.targets - prediction.arrival_pos) - kd * prediction.arrival_vel,
            mean_torque,
            lookahead.window - _USUAL_WINDOW,
        ]
        scaled = [torch.cat(sensed, dim=1) / self.unit, acceleration / (2 * self.acceleration_unit)]
        gains = [(gain / own + 0.05).log().mean(-1, True) for gain, own in zip((kp, kd), self.own_gains, strict=True)]
        slow = [torch.cat(gains, dim=-1) + torch.zeros_like(load[:, :2]), sensors.level(), errors.mean_residual]
        return torch.cat(scaled + slow, dim=1).clamp(-8, 8)
