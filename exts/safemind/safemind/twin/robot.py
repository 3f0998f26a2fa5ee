"""The simulated robot, and the link to one in the same process."""

from collections import Counter

import mujoco
import numpy as np

from safemind.common.rotations import heading
from safemind.deploy.link import Drive, Reading
from safemind.deploy.supervisor import damping_of
from safemind.robots import Robot
from safemind.robots.body import body_of
from safemind.sim.episode import draw_episode
from safemind.sim.instruments import Instruments
from safemind.sim.scenario import Scenario
from safemind.sim.truth import named
from safemind.sim.world import motor_torque

STEP = 0.0025
_AMBIENT, _HOTTEST, _THERMAL_TIME = 30.0, 400.0, 300.0
"""A drive held at its torque limit would settle at `_HOTTEST` [°C]."""


class TwinRobot:
    """It starts on its belly. The scenario's body, ground and pushes apply; the pushes begin once it stands."""

    def __init__(self, robot: Robot, scenario: Scenario, route: str = "T1", seed: int = 0) -> None:
        self.robot, self._scenario, self._episode = robot, scenario, draw_episode(robot, scenario, route, seed, 0)
        self.model, self.data = self._episode.model, mujoco.MjData(self._episode.model)
        self.model.opt.timestep, body = STEP, body_of(robot)
        self.damping = self.drive = damping_of(body)
        self.temperature, self.stop = np.full(12, _AMBIENT), False
        self.sticks: np.ndarray | None = None
        self.gives_pose = False
        self.instruments, self._upright_for = Instruments([self._episode.noise], robot.mass * 9.81), 0.0
        self.data.qpos[2], self.data.qpos[7:] = 0.45 * robot.standing_height, body["seated_pose"]
        for _ in range(round(2 / STEP)):
            self.step()

    @property
    def velocity(self) -> np.ndarray:
        """The true one, in the base frame."""
        return self.data.qvel[:3] @ self.data.xmat[1].reshape(3, 3)

    def step(self) -> None:
        data, (targets, kp, kd), (kp_scale, kd_scale) = self.data, self.drive, self._episode.gain_scale
        wanted = kp_scale * kp * (targets - data.qpos[7:]) - kd_scale * kd * data.qvel[6:]
        data.qfrc_applied[6:] = torque = motor_torque(self.robot, wanted, data.qvel[6:]) * self._episode.strength
        settled = _AMBIENT + (_HOTTEST - _AMBIENT) * (torque / self.robot.effort_limit) ** 2
        self.temperature += (settled - self.temperature) * (STEP / _THERMAL_TIME)
        self._upright_for = (self._upright_for + STEP) * (data.qpos[2] > 0.7 * self.robot.standing_height)
        period, within = divmod(self._upright_for, self._scenario.push_period)
        pushes = self._episode.pushes
        data.xfrc_applied[1, :2] = pushes[int(period) % len(pushes)] * (within < self._scenario.push_duration)
        mujoco.mj_step(self.model, data)

    def read(self) -> Reading:
        data = self.data
        truth = named(data.qpos[None], data.qvel[None], data.sensordata[None])
        sensed = self.instruments.read(data.time, truth, np.array([[self._scenario.aleatoric]]))
        pose = np.r_[truth["base_pos"][0, :2], heading(truth["base_quat_wxyz"][0])] if self.gives_pose else None
        return Reading(
            time=data.time,
            quat_wxyz=sensed.quat_wxyz[0],
            gyro=sensed.gyro[0],
            accel=sensed.accel[0],
            joint_pos=sensed.joint_pos[0],
            joint_vel=sensed.joint_vel[0],
            torque=data.qfrc_applied[6:].copy(),
            foot_force=sensed.foot_force[0],
            temperature=float(self.temperature.max()),
            command=self.sticks,
            stop=self.stop,
            pose=pose,
        )


class SimLink:
    """Each command advances the robot by one tick."""

    real_time = False

    def __init__(self, twin: TwinRobot, rate_hz: float) -> None:
        self.twin, self._period, self._owed, self.dropped = twin, 1 / rate_hz, 0.0, Counter[str]()
        self.contact_force = twin.instruments.contact_force

    def read(self) -> Reading:
        return self.twin.read()

    def send(self, drive: Drive) -> None:
        self.twin.drive, self._owed = drive, self._owed + self._period
        while self._owed > STEP / 2:
            self._owed -= STEP
            self.twin.step()

    def close(self) -> None:
        """There is nothing to release."""
