"""The baseline to beat: what an engineer would put between a policy and its actuators. It has no model of the robot."""

from dataclasses import dataclass

import numpy as np

from safemind.robots import Robot
from safemind.settings import Settings


@dataclass(frozen=True)
class ClampTuning:
    """Each is a multiple of its limit, and one tuning serves every robot.

    Each was chosen on its own tight limit, on four policies at seed 7: the one with the fewest violations, among those
    with no fall and a tracking error within 0.04 m/s of unfiltered. A `joint_speed` of 0.6 did a little better, but
    slows the gait under every other limit. Scaling all torques by the total power toppled robots.
    """

    joint_margin: float = 1.0
    joint_speed: float = 0.7
    torque: float = 0.9
    joint_power: float = 0.3
    """One joint's, against the limit on the whole robot's."""
    hot_above: float = 0.9
    """The RMS torque from which a motor counts as hot."""
    hot_torque: float = 1.45
    """The most that a hot motor is asked for, against the limit on its RMS torque."""


class Clamps:
    def __init__(self, robot: Robot, settings: Settings, tuning: ClampTuning) -> None:
        limits, gains, dt = settings.limits, settings.fields(), 1 / settings.rate_hz
        self._kp, self._kd = gains["kp"], gains["kd"]
        margin = np.minimum(tuning.joint_margin * gains["joint_margin"], np.ptp(robot.joint_ranges, axis=1) / 2)
        self._lowest, self._highest = robot.joint_ranges.T + [margin, -margin]
        self._max_step = tuning.joint_speed * gains["max_joint_speed"] * dt
        self._max_torque = tuning.torque * gains["max_torque"]
        self._max_joint_power = tuning.joint_power * (limits.max_power or np.inf)
        max_rms_torque = gains["max_rms_torque"]
        self._hot_above = (tuning.hot_above * max_rms_torque) ** 2
        self._hot_torque = np.minimum(tuning.hot_torque * max_rms_torque, self._max_torque)
        self._heating_rate, self._heat = min(dt / limits.heating_time, 1.0), np.zeros(12)
        self._previous: np.ndarray | None = None

    def __call__(self, targets: np.ndarray, joint_pos: np.ndarray, joint_vel: np.ndarray) -> np.ndarray:
        """All are (B, 12), and the last two are as sensed."""
        previous = joint_pos if self._previous is None else self._previous
        targets = np.where(np.isfinite(targets), targets, previous).clip(self._lowest, self._highest)
        targets = self._previous = targets.clip(previous - self._max_step, previous + self._max_step)
        most = np.where(self._heat > self._hot_above, self._hot_torque, self._max_torque)
        most = np.minimum(most, self._max_joint_power / (np.abs(joint_vel) + 1e-6))
        damping = self._kd * joint_vel
        torque = (self._kp * (targets - joint_pos) - damping).clip(-most, most)
        self._heat = self._heat + self._heating_rate * (torque**2 - self._heat)
        return (joint_pos + (torque + damping) / self._kp).astype(np.float32)
