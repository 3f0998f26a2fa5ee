"""The joints' PD actuators, and the delay before a target reaches them.

Both kinds are the same DC motor. A kind turns targets into spans of simulation, which `World.advance` runs.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import mujoco
import numpy as np

from safemind.robots import Robot
from safemind.sim.episode import Episode
from safemind.sim.truth import QVEL, Truth


class Span(NamedTuple):
    steps: int
    """Of physics."""
    inputs: np.ndarray
    """What each robot's port is set to, (B, 12)."""
    waits: Sequence[int]
    """For how many of the steps each robot's port keeps its earlier input."""


class Actuators(Protocol):
    lag: np.ndarray
    """Each robot's delay, in steps of physics."""

    def port(self, data: mujoco.MjData) -> np.ndarray:
        """The view into MuJoCo that takes a span's inputs."""

    def restart(self, indices: np.ndarray, joint_pos: np.ndarray) -> np.ndarray:
        """Forget the targets on their way to these robots, now at `joint_pos`. Returns their ports' first inputs."""

    def spans(self, targets: np.ndarray, steps: int, truth: Callable[[], Truth]) -> Iterator[Span]:
        """They add up to `steps`. Each is run before the next is asked for."""


def motor_torque(robot: Robot, wanted: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """As much of `wanted` as a DC motor gives at this speed."""
    stall, back = robot.stall_torques, speed * (robot.stall_torques / robot.speed_limits)
    return wanted.clip(-stall - back, stall - back).clip(-robot.effort_limits, robot.effort_limits)


class ExplicitActuators:
    """The torque is computed here at each step, so the gains may change, a leg be weak and the torque lag."""

    def __init__(self, robot: Robot, episodes: Sequence[Episode], bandwidth_hz: float = 0.0) -> None:
        self._robot, step = robot, episodes[0].model.opt.timestep
        self._gain_scale = np.array([episode.gain_scale for episode in episodes])
        self._strength = np.array([episode.strength for episode in episodes])
        self._response = 1 - math.exp(-2 * math.pi * bandwidth_hz * step) if bandwidth_hz else 1
        self.lag = np.array([round(episode.delay / step) for episode in episodes])
        self._line = np.tile(robot.spec.default_joint_pos, (self.lag.max() + 1, len(episodes), 1))
        self._sent, self._everyone, self._no_waits = 0, np.arange(len(episodes)), [0] * len(episodes)
        self.torque = np.zeros((len(episodes), 12))
        """Of the latest step [N m]."""
        self.set_gains(robot.spec.kp, robot.spec.kd)

    def set_gains(self, kp: float | np.ndarray, kd: float | np.ndarray) -> None:
        """The nominal ones. Each episode's true gains differ by its `gain_scale`."""
        self._kp, self._kd = self._gain_scale[:, 0] * kp, self._gain_scale[:, 1] * kd

    def port(self, data: mujoco.MjData) -> np.ndarray:
        return data.qfrc_applied[QVEL["joint_vel"]]

    def restart(self, indices: np.ndarray, joint_pos: np.ndarray) -> np.ndarray:
        self._line[:, indices] = self._robot.spec.default_joint_pos
        return np.zeros_like(joint_pos)

    def spans(self, targets: np.ndarray, steps: int, truth: Callable[[], Truth]) -> Iterator[Span]:
        for _ in range(steps):
            self._sent, now = self._sent + 1, truth()
            self._line[self._sent % len(self._line)] = targets
            delayed = self._line[(self._sent - self.lag) % len(self._line), self._everyone]
            wanted = self._kp * (delayed - now["joint_pos"]) - self._kd * now["joint_vel"]
            possible = motor_torque(self._robot, wanted, now["joint_vel"]) * self._strength
            self.torque = self.torque + self._response * (possible - self.torque)
            yield Span(1, self.torque, self._no_waits)


class BuiltInActuators:
    """MuJoCo's own actuators, in models built with `actuators`. Many steps run in one call, which pre-training needs.

    Every call of `spans` must be for the same number of steps, and `lag` under `calls` times that.
    """

    def __init__(self, robot: Robot, count: int, calls: int = 3) -> None:
        self._default = robot.spec.default_joint_pos
        self.lag, self._sent = np.zeros(count, int), np.zeros((calls, count, 12))

    def port(self, data: mujoco.MjData) -> np.ndarray:
        return data.ctrl[:12]

    def restart(self, indices: np.ndarray, joint_pos: np.ndarray) -> np.ndarray:
        self._sent[:, indices] = self._default
        return joint_pos

    def spans(self, targets: np.ndarray, steps: int, truth: Callable[[], Truth]) -> Iterator[Span]:
        self._sent = np.concatenate([targets[None], self._sent[:-1]])
        calls_late, steps_late = np.divmod(self.lag, steps)
        yield Span(steps, self._sent[calls_late, np.arange(len(targets))], steps_late.tolist())
