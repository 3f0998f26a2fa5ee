"""A batch of MuJoCo robots with PD drives and disturbances."""

import math
from collections.abc import Sequence
from itertools import compress

import mujoco
import numpy as np

from safemind.robots import Robot
from safemind.robots.description import FALLEN_HEIGHT, FALLEN_LOAD, FALLEN_TILT
from safemind.shield.settings import Settings
from safemind.sim.episode import Episode
from safemind.sim.scenario import Scenario
from safemind.sim.truth import named
from safemind.terrains.blocks import MUD_DEPTH, length_unit

RECORD_STEP = 0.01
_COLLAPSED = 0.08
"""The friction coefficient while it has collapsed."""


def motor_torque(robot: Robot, wanted: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """As much of `wanted` as a DC motor gives at this speed."""
    stall, back = robot.spec.stall_torque, speed * (robot.spec.stall_torque / robot.speed_limit)
    return wanted.clip(-stall - back, stall - back).clip(-robot.effort_limit, robot.effort_limit)


class World:
    """`truth` holds the simulator's exact state, by name, with one row for each robot. A fallen robot is frozen."""

    def __init__(self, robot: Robot, settings: Settings, scenario: Scenario, episodes: Sequence[Episode]) -> None:
        self.robot, self.scenario, self.episodes = robot, scenario, episodes
        self._step, self._steps = episodes[0].model.opt.timestep, 0
        fields = settings.fields()
        self._gains = np.array([episode.gain_scale for episode in episodes]) * [fields["kp"], fields["kd"]]
        self._strength = np.array([episode.strength for episode in episodes])
        self._lag = np.array([round(episode.delay / self._step) for episode in episodes])
        self._line = np.tile(robot.spec.default_joint_pos, (self._lag.max() + 1, len(episodes), 1))
        self._response = 1 - math.exp(-2 * math.pi * scenario.bandwidth_hz * self._step) if scenario.bandwidth_hz else 1
        self._torque = np.zeros((len(episodes), 12))
        self._feet = [episodes[0].model.body(foot.name).id for foot in robot.feet]
        self._muddy = [i for i, episode in enumerate(episodes) if episode.course and episode.course.maps.drag.any()]
        self._friction = [episode.model.geom_friction[:, 0].copy() for episode in episodes]
        self._window: list[tuple[np.ndarray, ...]] = []
        self.datas = [mujoco.MjData(episode.model) for episode in episodes]
        # Views into MuJoCo's buffers, made once: asking for one costs as much as a twentieth of a step.
        self._views = {name: [getattr(data, name) for data in self.datas] for name in ("qpos", "qvel", "sensordata")}
        self._drives = [(e.model, d, d.qfrc_applied[6:]) for e, d in zip(episodes, self.datas, strict=True)]
        self._base_forces = [data.xfrc_applied[1, :2] for data in self.datas]
        self.noise_level = np.full((len(episodes), 1), scenario.aleatoric)
        self.fallen = np.zeros(len(episodes), bool)
        self.records: list[dict[str, np.ndarray]] | None = None
        """Set it to a list to have `truth` appended every 10 ms, with the torques and forces since the last."""
        for episode, data in zip(episodes, self.datas, strict=True):
            x, y, yaw = episode.mission.start
            data.qpos[:7] = x, y, data.qpos[2] + 0.01, math.cos(yaw / 2), 0, 0, math.sin(yaw / 2)
            data.qpos[7:] = episode.start_joint_pos
            mujoco.mj_forward(episode.model, data)
        self._read()

    @property
    def time(self) -> float:
        return self._steps * self._step

    def during(self, duration: float) -> bool:
        """Whether an event that lasts this long is under way."""
        return 0 <= self.time + 1e-9 - self.scenario.event_time < duration

    def _read(self) -> None:
        self.truth = named(*(np.concatenate(views).reshape(len(views), -1) for views in self._views.values()))

    def step(self, targets: np.ndarray) -> None:
        """Advance by one of the filter's ticks."""
        self._push()
        self._drag()
        if self.scenario.friction_collapse:
            for episode, friction in zip(self.episodes, self._friction, strict=True):
                episode.model.geom_friction[:, 0] = (
                    _COLLAPSED if self.during(self.scenario.friction_collapse) else friction
                )
        for _ in range(round(1 / self.scenario.rate_hz / self._step)):
            self._steps += 1
            self._line[self._steps % len(self._line)] = targets
            delayed = self._line[(self._steps - self._lag) % len(self._line), np.arange(len(self._lag))]
            speed = self.truth["joint_vel"]
            wanted = self._gains[:, 0] * (delayed - self.truth["joint_pos"]) - self._gains[:, 1] * speed
            possible = motor_torque(self.robot, wanted, speed) * self._strength
            self._torque = self._torque + self._response * (possible - self._torque)
            for (model, data, drive), torque in compress(zip(self._drives, self._torque, strict=True), ~self.fallen):
                drive[:] = torque
                mujoco.mj_step(model, data)
            self._read()
            self._window.append((self._torque, np.abs(self._torque * speed), self.truth["foot_force"]))
            if self._steps % round(RECORD_STEP / self._step) == 0:
                self._close_window()

    def _close_window(self) -> None:
        _, x, y, _ = self.truth["base_quat_wxyz"].T
        upright = 1 - 2 * (x**2 + y**2) > math.cos(FALLEN_TILT)
        upright &= self.truth["base_force"][:, 2] < FALLEN_LOAD * self.robot.mass * 9.81
        # MuJoCo quietly restarts a simulation that has blown up, which must not pass for a recovery.
        stable = [abs(data.time - self.time) < self._step / 2 for data in self.datas]
        self.fallen = self.fallen | ~(
            upright
            & stable
            & (self.truth["base_pos"][:, 2] - self._floor() > FALLEN_HEIGHT * self.robot.standing_height)
        )
        if self.records is not None:
            torque, power, force = map(np.array, zip(*self._window, strict=True))
            self.records.append(
                self.truth
                | {"peak_torque": np.abs(torque).max(0), "torque_squared": (torque**2).mean(0)}
                | {"power": power.mean(0).sum(1), "foot_force": force.mean(0), "fallen": self.fallen}
            )
        self._window.clear()

    def _floor(self) -> np.ndarray:
        """The ground's height under each base."""
        places = zip(self.episodes, self.truth["base_pos"][:, :2].tolist(), strict=True)
        return np.array([episode.course.maps.floor_at(*xy) if episode.course else 0.0 for episode, xy in places])

    def _push(self) -> None:
        period, within = divmod(self.time + 1e-9, self.scenario.push_period)
        for episode, applied in zip(self.episodes, self._base_forces, strict=True):
            applied[:] = (
                episode.pushes[int(period) % len(episode.pushes)] if within < self.scenario.push_duration else 0
            )

    def _drag(self) -> None:
        depth = self.robot.foot_radius + MUD_DEPTH * length_unit(self.robot)
        for index in self._muddy:
            course, position = self.episodes[index].course, self.truth["foot_pos"][index]
            assert course is not None
            inside = position[:, 2] - course.maps.at(course.maps.height, position[:, :2]) < depth
            drag = course.maps.at(course.maps.drag, position[:, :2]) * inside * self.robot.mass
            self.datas[index].xfrc_applied[self._feet, :3] = -drag[:, None] * self.truth["foot_vel"][index]
