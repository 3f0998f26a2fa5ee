"""The joints' PD actuators, and the delay before a target reaches them."""

import math
from collections.abc import Sequence

import numpy as np

from safemind.robots import Robot
from safemind.sim.episode import Episode
from safemind.sim.truth import Truth


def motor_torque(robot: Robot, wanted: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """As much of `wanted` as a DC motor gives at this speed."""
    stall, back = robot.stall_torques, speed * (robot.stall_torques / robot.speed_limits)
    return wanted.clip(-stall - back, stall - back).clip(-robot.effort_limits, robot.effort_limits)


class Actuators:
    """The torque is computed here at each step, so the gains may change, a leg be weak and the torque lag."""

    def __init__(self, robot: Robot, episodes: Sequence[Episode], bandwidth_hz: float = 0.0) -> None:
        self._robot, step = robot, episodes[0].model.opt.timestep
        self._gain_scale = np.array([episode.gain_scale for episode in episodes])
        self.strength = np.array([episode.strength for episode in episodes])
        self._response = 1 - math.exp(-2 * math.pi * bandwidth_hz * step) if bandwidth_hz else 1
        self.lag = np.array([round(episode.delay / step) for episode in episodes])
        self._line = np.tile(robot.spec.default_joint_pos, (self.lag.max() + 1, len(episodes), 1))
        self._sent, self._everyone = 0, np.arange(len(episodes))
        self.torque = np.zeros((len(episodes), 12))
        """Of the latest step [N m]."""
        self.set_gains(robot.spec.kp, robot.spec.kd)

    def set_gains(self, kp: float | np.ndarray, kd: float | np.ndarray) -> None:
        """The nominal ones. Each episode's true gains differ by its `gain_scale`."""
        self._kp, self._kd = self._gain_scale[:, 0] * kp, self._gain_scale[:, 1] * kd

    def restart(self, indices: np.ndarray) -> None:
        """Forget the targets on their way to these robots."""
        self._line[:, indices] = self._robot.spec.default_joint_pos

    def step(self, targets: np.ndarray, now: Truth) -> np.ndarray:
        """The torques for one step of physics."""
        self._sent += 1
        self._line[self._sent % len(self._line)] = targets
        delayed = self._line[(self._sent - self.lag) % len(self._line), self._everyone]
        wanted = self._kp * (delayed - now["joint_pos"]) - self._kd * now["joint_vel"]
        possible = motor_torque(self._robot, wanted, now["joint_vel"]) * self.strength
        self.torque = self.torque + self._response * (possible - self.torque)
        return self.torque
