"""A batch of MuJoCo robots with PD drives, sensors and disturbances."""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass

import mujoco
import numpy as np

from safemind.evaluation.scene import build_model
from safemind.robots import Robot
from safemind.robots.description import FALLEN_HEIGHT, FALLEN_TILT
from safemind.settings import Settings

_LONGEST_STEP = 0.0025
_CONTACT_THRESHOLD = 0.04


@dataclass(frozen=True)
class Disturbances:
    friction: tuple[float, float] = (0.8, 0.8)
    delay: tuple[float, float] = (0.01, 0.01)
    push_force: tuple[float, float] = (0.0, 0.0)
    push_period: float = 2.0
    push_duration: float = 0.3


class World:
    """One robot for each seed. A robot's luck depends on its own seed alone."""

    def __init__(
        self, robot: Robot, settings: Settings, seeds: Iterable[int], disturbances: Disturbances | None = None
    ) -> None:
        self.robot, self.disturbances = robot, disturbances or Disturbances()
        self.dt, self.time = 1 / settings.rate_hz, 0.0
        self._substeps = math.ceil(self.dt / _LONGEST_STEP - 1e-9)
        self._kp, self._kd = np.asarray(settings.kp), np.asarray(settings.kd)
        self._random = [np.random.default_rng(seed) for seed in seeds]
        template = build_model(robot, self.dt / self._substeps)
        self.models = [copy.copy(template) for _ in self._random]
        self.datas = [mujoco.MjData(model) for model in self.models]
        for model, data, random in zip(self.models, self.datas, self._random, strict=True):
            model.geom("ground").friction[0] = random.uniform(*self.disturbances.friction)
            data.qpos[7:] = robot.spec.default_joint_pos
            mujoco.mj_forward(model, data)
        delays = [random.uniform(*self.disturbances.delay) for random in self._random]
        self._lag = np.round(np.array(delays) / template.opt.timestep).astype(int)
        self._line = np.tile(robot.spec.default_joint_pos, (self._lag.max() + 1, len(delays), 1))
        self._steps = 0
        self._read()

    def _read(self) -> None:
        self.qpos = np.array([data.qpos for data in self.datas])
        self.qvel = np.array([data.qvel for data in self.datas])

    def rotation(self) -> np.ndarray:
        matrices = np.empty((len(self.qpos), 9))
        for matrix, qpos in zip(matrices, self.qpos, strict=True):
            mujoco.mju_quat2Mat(matrix, qpos[3:7])
        return matrices.reshape(-1, 3, 3)

    def fallen(self) -> np.ndarray:
        low = self.qpos[:, 2] < FALLEN_HEIGHT * self.robot.standing_height
        return low | (self.rotation()[:, 2, 2] < math.cos(FALLEN_TILT))

    def sense(self) -> np.ndarray:
        """The packed state, float32 (B, 38)."""
        load = np.linalg.norm(np.array([data.sensordata for data in self.datas]).reshape(-1, 4, 3), axis=2)
        contact = load > _CONTACT_THRESHOLD * self.robot.mass * 9.81
        lin_vel = np.einsum("bji,bj->bi", self.rotation(), self.qvel[:, :3])
        parts = self.qpos[:, 3:7], lin_vel, self.qvel[:, 3:6], self.qpos[:, 7:], self.qvel[:, 6:], contact
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def step(self, targets: np.ndarray) -> None:
        """Advance by one tick."""
        self._push()
        limit, stall = self.robot.effort_limit, self.robot.spec.stall_torque
        for _ in range(self._substeps):
            self._steps += 1
            self._line[self._steps % len(self._line)] = targets
            delayed = self._line[(self._steps - self._lag) % len(self._line), np.arange(len(self._lag))]
            speed = self.qvel[:, 6:]
            back = stall * speed / self.robot.speed_limit
            wanted = self._kp * (delayed - self.qpos[:, 7:]) - self._kd * speed
            self.torque = wanted.clip(-stall - back, stall - back).clip(-limit, limit)
            for model, data, torque in zip(self.models, self.datas, self.torque, strict=True):
                data.qfrc_applied[6:] = torque
                mujoco.mj_step(model, data)
            self._read()
        self.time += self.dt

    def _push(self) -> None:
        d = self.disturbances
        period, duration = round(d.push_period / self.dt), round(d.push_duration / self.dt)
        tick = self._steps // self._substeps
        for data, random in zip(self.datas, self._random, strict=True):
            if tick and tick % period == 0:
                angle = random.uniform(0, 2 * math.pi)
                data.xfrc_applied[1, :2] = random.uniform(*d.push_force) * np.array([math.cos(angle), math.sin(angle)])
            elif tick % period == duration:
                data.xfrc_applied[1] = 0
