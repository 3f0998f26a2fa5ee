"""The simulated robot, and the link to one in the same process."""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safemind.common.rotations import heading
from safemind.deploy.links.link import MotorCommand
from safemind.deploy.supervisor import damping_of
from safemind.robots import Robot
from safemind.robots.body import body_of
from safemind.runtime.estimator import AT_ORIGIN
from safemind.runtime.reading import Reading
from safemind.sim.actuators import Actuators
from safemind.sim.episode import draw_episode
from safemind.sim.instruments import Instruments
from safemind.sim.scenario import Scenario
from safemind.sim.thermal import MotorHeat
from safemind.sim.truth import base_lin_vel_b
from safemind.sim.world import World
from safemind.twin.faults import Faults

STEP = 0.0025
_UPRIGHT = 0.7
"""Like the next, a share of the standing height."""
_LYING = 0.5
_OPERATOR_WAIT = 1.8
"""From when the robot is upright, which is 1.3 s before the end of its standing up, to a move of the sticks [s]."""
_ONLY = np.array([0])
"""Its place in a world of one."""


class Quirks(NamedTuple):
    """How a real robot's sensors read."""

    unloaded: tuple[float, ...]
    standing: tuple[float, ...]
    """Those two are each foot's, in the sensors' own unit."""
    temperatures: tuple[float, ...]
    """[°C]"""


_QUIRKS = {"go2": Quirks((14, 6, 5, 17), (29, 16, 13, 33), (45,) * 6 + (78, 45, 45, 72, 45, 45))}
"""The standing feet and the two warm motors are an owner's published readings. The rest is made up to match."""
_WINDING_RISE = 5.0
"""Over the case, in a warm motor [K]."""


class TwinRobot:
    """It starts on its belly. The scenario's body, ground and pushes apply; the pushes begin once it stands."""

    def __init__(self, robot: Robot, scenario: Scenario, route: str = "T1", seed: int = 0) -> None:
        self.robot, self._scenario, body = robot, scenario, body_of(robot)
        self.episode = draw_episode(robot, scenario, route, seed, 0)
        # Its delay is the network's.
        episode = replace(self.episode, delay=0.0)
        episode.model.opt.timestep, self._actuators = STEP, Actuators(robot, [episode])
        self._world = World(robot, [episode], self._actuators)
        self.model, self.data, self.course = episode.model, self._world.datas[0], episode.course
        self.damping = self.motor_command = damping_of(body)
        self._heat, self.stop = MotorHeat(robot.effort_limits, 1, scenario.ambient), False
        self.temperature, self._quirks = self._heat.winding[0], _QUIRKS.get(robot.spec.name)
        self.sticks: np.ndarray | None = None
        """The operator moves them only once the robot has stood up."""
        self.gives_pose = False
        self.faults = Faults(robot, self.model, self.data, self.temperature)
        self._stood_at = math.inf
        self.instruments, self._upright_for = Instruments([episode.noise], robot.mass * 9.81), 0.0
        lying = np.array([[0, 0, 0.45 * robot.standing_height]])
        self._world.place(_ONLY, base_pos=lying, joint_pos=np.array([body["seated_pose"]]))
        for _ in range(round(2 / STEP)):
            self.step()
        if self._quirks:
            self.temperature[:] = np.maximum(self._quirks.temperatures, scenario.ambient)
            self._heat.case[0] = np.maximum(self.temperature - _WINDING_RISE, scenario.ambient)

    @property
    def position(self) -> np.ndarray:
        """The true one."""
        return self._world.truth["base_pos"][0]

    @property
    def quat_wxyz(self) -> np.ndarray:
        """The true one."""
        return self._world.truth["base_quat_wxyz"][0]

    @property
    def velocity(self) -> np.ndarray:
        """The true one, in the base frame."""
        return base_lin_vel_b(self._world.truth)[0]

    def step(self) -> None:
        self._upright_for = (self._upright_for + STEP) * (self.position[2] > _UPRIGHT * self.robot.standing_height)
        if self._upright_for:
            self._stood_at = min(self._stood_at, self.data.time)
        elif self.position[2] < _LYING * self.robot.standing_height:
            self._stood_at = math.inf
        self.faults.begin_due(self.data.time - self._stood_at)
        self._world.push(_ONLY, self.episode.push_at(self._upright_for, self._scenario)[None])
        self._world.drag_feet()
        motor_command = self.faults.on_motor_command(self.motor_command)
        self._actuators.set_gains(motor_command.kp, motor_command.kd)
        self._world.advance(motor_command.targets[None], 1)
        self._heat.advance(self._actuators.torque**2, STEP)

    def read(self) -> Reading:
        time, truth = self.data.time, self._world.truth
        sensed = self.instruments.read(time, truth, np.array([[self._scenario.aleatoric]]))
        pose = np.r_[self.position[:2], heading(self.quat_wxyz)] if self.gives_pose else None
        forces = sensed.foot_force[0]
        if self._quirks:
            unloaded, standing = np.array([self._quirks.unloaded, self._quirks.standing])
            forces = np.rint(unloaded + (standing - unloaded) * forces / (self.robot.mass * 9.81 / 4))
        reading = Reading(
            time=time,
            quat_wxyz=sensed.quat_wxyz[0],
            gyro=sensed.gyro[0],
            accel=sensed.accel[0],
            joint_pos=sensed.joint_pos[0],
            joint_vel=sensed.joint_vel[0],
            torque=self._actuators.torque[0],
            foot_force=forces,
            temperature=self.temperature.round(),
            command=self.sticks if time - self._stood_at > _OPERATOR_WAIT else None,
            stop=self.stop,
            pose=pose,
            powered=np.ones(12, bool),
        )
        self.faults.on_reading(reading)
        return reading


class SimLink:
    """Each command advances the robot by one tick."""

    real_time = False
    advice_on_silence = ""
    imu_position = AT_ORIGIN

    def __init__(self, twin: TwinRobot, rate_hz: float) -> None:
        self.twin, self._period, self._owed, self.dropped = twin, 1 / rate_hz, 0.0, Counter[str]()

    def read(self) -> Reading:
        return self.twin.read()

    def send(self, motor_command: MotorCommand) -> None:
        self.twin.motor_command, self._owed = motor_command, self._owed + self._period
        while self._owed > STEP / 2:
            self._owed -= STEP
            self.twin.step()

    def close(self) -> None:
        """There is nothing to release."""
