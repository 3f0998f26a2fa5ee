"""What the controller is told about a `Trial`."""

from typing import Protocol

import numpy as np

from safemind.common import sensor_noise as noise
from safemind.common.rotations import heading, tilted
from safemind.common.state import STATE_LAYOUT, span
from safemind.robots.body import body_of
from safemind.runtime.estimator import Estimator
from safemind.runtime.loop import Sensed
from safemind.sim.instruments import Instruments
from safemind.sim.trial import Trial
from safemind.sim.truth import base_lin_vel_b
from safemind.sim.world import World

_SIZES = {"attitude": 3, "base_lin_vel": 3, "base_ang_vel": 3, "joint_pos": 12, "joint_vel": 12}
_SPANS = {name: span(_SIZES, name) for name in _SIZES}
_STD = np.repeat([noise.TILT, noise.LIN_VEL, noise.ANG_VEL, noise.JOINT_POS, noise.JOINT_VEL], list(_SIZES.values()))
_TORQUE_GAIN_ERROR = 0.02
_TORQUE_NOISE = 0.01
"""As a share of the robot's `torque_scale`. Both are standard deviations."""


class Sensors(Protocol):
    def read(self) -> Sensed:
        """Call it at each of the filter's ticks, as a robot's control loop would."""

    def restart(self, indices: np.ndarray) -> None:
        """These robots have just been put somewhere else."""


def sensors_of(world: Trial) -> Sensors:
    """As its scenario's `sensing` says."""
    return EstimatedSensors(world) if world.scenario.is_estimated else IdealSensors(world)


class IdealSensors:
    """The truth with white noise."""

    def __init__(self, world: Trial) -> None:
        self._world = world

    def restart(self, indices: np.ndarray) -> None:
        """They remember nothing."""

    def read(self) -> Sensed:
        world, truth = self._world, self._world.truth
        drawn = np.array([episode.noise.standard_normal(len(_STD)) for episode in world.episodes])
        drawn *= _STD * world.noise_level
        errors, quat = {name: drawn[:, part] for name, part in _SPANS.items()}, truth["base_quat_wxyz"]
        contact_force = noise.CONTACT_THRESHOLD * world.robot.mass * 9.81
        fields = {
            "base_quat_wxyz": tilted(quat, errors["attitude"]),
            "base_lin_vel": base_lin_vel_b(truth) + errors["base_lin_vel"],
            "base_ang_vel": truth["base_ang_vel_b"] + errors["base_ang_vel"],
            "joint_pos": truth["joint_pos"] + errors["joint_pos"],
            "joint_vel": truth["joint_vel"] + errors["joint_vel"],
            "foot_contact": np.linalg.norm(truth["foot_force"], axis=2) > contact_force,
        }
        return _sensed(fields, truth["base_pos"], np.zeros(len(quat)))


class EstimatedSensors:
    """The deployment's estimator on the twin's instruments. A robot knows where it starts, then has only odometry."""

    def __init__(self, world: World) -> None:
        self._world, count = world, len(world.episodes)
        self._instruments = Instruments([episode.noise for episode in world.episodes], world.robot.mass * 9.81)
        self._estimator = Estimator(body_of(world.robot), self._instruments.contact_force, count)
        self._starting = np.ones(count, bool)
        self._latest: tuple[float, Sensed] | None = None

    def restart(self, indices: np.ndarray) -> None:
        self._instruments.restart(indices, self._world.truth)
        self._estimator.restart(indices)
        self._starting[indices], self._latest = True, None

    def read(self) -> Sensed:
        """A second call in the same tick gives the same again."""
        world, truth = self._world, self._world.truth
        if self._latest is None or self._latest[0] != world.time:
            reading = self._instruments.read(world.time, truth, world.noise_level)
            if self._starting.any():
                pose = np.c_[truth["base_pos"][:, :2], heading(truth["base_quat_wxyz"])]
                reading.pose, self._starting[:] = np.where(self._starting[:, None], pose, np.nan), False
            state = self._estimator.update(reading)
            sensed = _sensed(vars(state), np.asarray(state.base_pos), np.asarray(state.lin_vel_std))
            self._latest = world.time, sensed
        return self._latest[1]


class TorqueSensors:
    """What the actuators report. Their chance is apart from the other sensors', so a method may read them or not."""

    def __init__(self, world: Trial) -> None:
        self._world, self._randoms = world, [episode.noise.spawn(1)[0] for episode in world.episodes]
        self._gain_error = _TORQUE_GAIN_ERROR * self._draw()

    def _draw(self) -> np.ndarray:
        return np.array([random.standard_normal(12) for random in self._randoms])

    def read(self) -> np.ndarray:
        world, level = self._world, self._world.noise_level
        white = level * _TORQUE_NOISE * world.robot.torque_scale * self._draw()
        return (world.actuators.torque * (1 + np.minimum(level, 1) * self._gain_error) + white).astype(np.float32)


def _sensed(fields: dict[str, np.ndarray], base_pos: np.ndarray, lin_vel_std: np.ndarray) -> Sensed:
    """With no terrain heights, and no report from the motors."""
    state = np.concatenate([fields[name] for name in STATE_LAYOUT], axis=1, dtype=np.float32)
    return Sensed(
        state,
        base_pos,
        lin_vel_std,
        np.full((len(state), 12), np.nan, np.float32),
        np.zeros((len(state), 12), np.float32),
    )


def rounded(values: np.ndarray, precision: str) -> np.ndarray:
    """float32 values, rounded to the nearest that `precision` can hold."""
    if precision == "bfloat16":
        return ((values.view(np.uint32) + 0x8000) & 0xFFFF0000).view(np.float32)
    return values.astype(precision).astype(np.float32)
