"""The baseline to beat: what an engineer would put between a policy and its drives. It has no model of the robot."""

from dataclasses import dataclass

import numpy as np

from safemind.robots import Robot
from safemind.shield.settings import Settings


@dataclass(frozen=True)
class ClampTuning:
    """Each is a multiple of its limit. docs/scenarios.md says how they were chosen."""

    joint_margin: float = 1.0
    joint_speed: float = 0.85
    torque: float = 0.85
    power: float = 0.8
    rms_torque: float = 1.5
    """The peak torque, against the limit on its RMS."""


class Clamps:
    def __init__(self, robot: Robot, settings: Settings, tuning: ClampTuning) -> None:
        limits, gains = settings.limits, settings.fields()
        self._kp, self._kd = gains["kp"], gains["kd"]
        margin = np.minimum(tuning.joint_margin * limits.joint_margin, np.ptp(robot.joint_ranges, axis=1) / 2)
        self._lowest, self._highest = robot.joint_ranges.T + [margin, -margin]
        self._max_step = tuning.joint_speed * limits.max_joint_speed / settings.rate_hz
        self._max_power = tuning.power * (limits.max_power or np.inf)
        self._max_torque = min(tuning.torque * limits.max_torque, tuning.rms_torque * (limits.max_rms_torque or np.inf))
        self._previous: np.ndarray | None = None

    def __call__(self, targets: np.ndarray, joint_pos: np.ndarray, joint_vel: np.ndarray) -> np.ndarray:
        """All are (B, 12), and the last two are as sensed."""
        previous = joint_pos if self._previous is None else self._previous
        targets = np.where(np.isfinite(targets), targets, previous).clip(self._lowest, self._highest)
        targets = self._previous = targets.clip(previous - self._max_step, previous + self._max_step)
        damping = self._kd * joint_vel
        torque = (self._kp * (targets - joint_pos) - damping).clip(-self._max_torque, self._max_torque)
        torque /= np.maximum(1, np.abs(torque * joint_vel).sum(1, keepdims=True) / self._max_power)
        return (joint_pos + (torque + damping) / self._kp).astype(np.float32)
