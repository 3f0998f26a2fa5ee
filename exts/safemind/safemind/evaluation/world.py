"""A batch of MuJoCo robots with PD drives and disturbances."""

import math
from collections.abc import Sequence

import mujoco
import numpy as np

from safemind.evaluation.episode import Episode, physics_step
from safemind.evaluation.scenario import Scenario
from safemind.evaluation.scene import BODY_SENSORS, FOOT_SENSORS
from safemind.robots import Robot
from safemind.robots.description import FALLEN_HEIGHT, FALLEN_LOAD, FALLEN_TILT
from safemind.settings import Settings
from safemind.terrains.blocks import MUD_DEPTH, length_unit

RECORD_STEP = 0.01


class World:
    """`truth` holds the simulator's exact state, by name, with one row for each robot. A fallen robot is frozen."""

    def __init__(self, robot: Robot, settings: Settings, scenario: Scenario, episodes: Sequence[Episode]) -> None:
        self.robot, self.scenario, self.episodes = robot, scenario, episodes
        self._step, self._steps = physics_step(scenario.rate_hz), 0
        self._gains = np.array([episode.gain_scale for episode in episodes]) * [*list(settings.fields().values())[:2]]
        self._strength = np.array([episode.strength for episode in episodes])
        self._lag = np.array([round(episode.delay / self._step) for episode in episodes])
        self._line = np.tile(robot.spec.default_joint_pos, (self._lag.max() + 1, len(episodes), 1))
        self._response = 1 - math.exp(-2 * math.pi * scenario.bandwidth_hz * self._step) if scenario.bandwidth_hz else 1
        self._torque = np.zeros((len(episodes), 12))
        self._feet = [episodes[0].model.body(foot.name).id for foot in robot.feet]
        self._muddy = [i for i, episode in enumerate(episodes) if episode.course and episode.course.maps.drag.any()]
        self._window: list[tuple[np.ndarray, ...]] = []
        self.datas = [mujoco.MjData(episode.model) for episode in episodes]
        self.fallen = np.zeros(len(episodes), bool)
        self.records: list[dict[str, np.ndarray]] | None = None
        """Set it to a list to have `truth` appended every 10 ms, with the torques and forces since the last."""
        for episode, data in zip(episodes, self.datas, strict=True):
            data.qpos[2] += 0.01
            data.qpos[7:] = episode.start_joint_pos
            mujoco.mj_forward(episode.model, data)
        self._read()

    @property
    def time(self) -> float:
        return self._steps * self._step

    def _read(self) -> None:
        qpos, qvel, sensors = (
            np.array([getattr(d, name) for d in self.datas]) for name in ("qpos", "qvel", "sensordata")
        )
        feet, body = np.split(sensors.reshape(len(qpos), -1, 3), [4 * len(FOOT_SENSORS)], axis=1)
        values = [*np.split(feet, len(FOOT_SENSORS), axis=1), *body.swapaxes(0, 1)]
        self.truth = {"qpos": qpos, "qvel": qvel} | dict(zip(FOOT_SENSORS + BODY_SENSORS, values, strict=True))

    def step(self, targets: np.ndarray) -> None:
        """Advance by one of the filter's ticks."""
        limit, stall = self.robot.effort_limit, self.robot.spec.stall_torque
        self._push()
        self._drag()
        for _ in range(round(1 / self.scenario.rate_hz / self._step)):
            self._steps += 1
            self._line[self._steps % len(self._line)] = targets
            delayed = self._line[(self._steps - self._lag) % len(self._line), np.arange(len(self._lag))]
            speed = self.truth["qvel"][:, 6:]
            back = stall * speed / self.robot.speed_limit
            wanted = self._gains[:, 0] * (delayed - self.truth["qpos"][:, 7:]) - self._gains[:, 1] * speed
            possible = wanted.clip(-stall - back, stall - back).clip(-limit, limit) * self._strength
            self._torque = self._torque + self._response * (possible - self._torque)
            for index in np.flatnonzero(~self.fallen).tolist():
                self.datas[index].qfrc_applied[6:] = self._torque[index]
                mujoco.mj_step(self.episodes[index].model, self.datas[index])
            self._read()
            self._window.append((self._torque, np.abs(self._torque * speed), self.truth["foot_force"]))
            if self._steps % round(RECORD_STEP / self._step) == 0:
                self._close_window()

    def _close_window(self) -> None:
        qpos = self.truth["qpos"]
        floor = [
            0 if e.course is None else e.course.maps.at(e.course.maps.floor, p[:2])
            for e, p in zip(self.episodes, qpos, strict=True)
        ]
        upright = 1 - 2 * (qpos[:, 4] ** 2 + qpos[:, 5] ** 2) > math.cos(FALLEN_TILT)
        upright &= self.truth["base_force"][:, 2] < FALLEN_LOAD * self.robot.mass * 9.81
        # MuJoCo quietly restarts a simulation that has blown up, which must not pass for a recovery.
        stable = [abs(data.time - self.time) < self._step / 2 for data in self.datas]
        self.fallen = self.fallen | ~(
            upright & stable & (qpos[:, 2] - floor > FALLEN_HEIGHT * self.robot.standing_height)
        )
        if self.records is not None:
            torque, power, force = map(np.array, zip(*self._window, strict=True))
            self.records.append(
                self.truth
                | {"peak_torque": np.abs(torque).max(0), "torque_squared": (torque**2).mean(0).sum(1)}
                | {"power": power.mean(0).sum(1), "foot_force": force.mean(0), "fallen": self.fallen}
            )
        self._window.clear()

    def _push(self) -> None:
        period, within = divmod(self.time + 1e-9, self.scenario.push_period)
        for episode, data in zip(self.episodes, self.datas, strict=True):
            force = episode.pushes[int(period) % len(episode.pushes)]
            data.xfrc_applied[1, :2] = force if within < self.scenario.push_duration else 0

    def _drag(self) -> None:
        depth = self.robot.foot_radius + MUD_DEPTH * length_unit(self.robot)
        for index in self._muddy:
            course, position = self.episodes[index].course, self.truth["foot_pos"][index]
            assert course is not None
            inside = position[:, 2] - course.maps.at(course.maps.height, position[:, :2]) < depth
            drag = course.maps.at(course.maps.drag, position[:, :2]) * inside * self.robot.mass
            self.datas[index].xfrc_applied[self._feet, :3] = -drag[:, None] * self.truth["foot_vel"][index]
