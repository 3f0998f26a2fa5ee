"""The simulator that shields train in, against MuJoCo and the deployment's estimator."""

import mujoco
import numpy as np
import pytest
import torch

from safemind.robots import load_robot
from safemind.sim.actuators import motor_torque
from safemind.sim.scene import build_model
from safemind.terrains import build_course
from safemind.terrains.blocks import length_unit
from safemind.walking.trot import Trot
from safemind_agents.batch.courses import Courses
from safemind_agents.batch.physics import BODY, LONGEST_DELAY, MOTION, physics


class Pair:
    """One robot in both simulators."""

    def __init__(self, name, place=(0, 0, 0), friction=0.8, family=None, delay=0, push=0.0):
        self.robot = robot = load_robot(name)
        courses, rows = (
            Courses(robot, [family or "T1"], 0.7, 0),
            (torch.zeros(1, BODY.size), torch.zeros(1, MOTION.size)),
        )
        self.body, self.motion, self._step = (
            BODY.unpack(rows[0]),
            MOTION.unpack(rows[1]),
            physics(robot, courses, *rows),
        )
        values = {"mass_scales": 1, "kp": robot.spec.kp, "kd": robot.spec.kd, "max_torque": robot.effort_limits}
        values |= {"max_power": 1e9, "friction": friction, "sink": 4e-4, "force_gains": 1, "delay": delay}
        for field, value in (values | {"course": bool(family), "push": [0, push * robot.mass, 0]}).items():
            getattr(self.body, field)[:] = torch.tensor(value)
        course = family and build_course(robot, [family], 4.8 * length_unit(robot), 0.7, np.random.default_rng(0))
        self.model = build_model(robot, course=course, friction=friction)
        self.data, self.pose = mujoco.MjData(self.model), torch.tensor(robot.spec.default_joint_pos)
        self.data.qpos[:3] += place
        self.data.qpos[7:], self.data.xfrc_applied[1, 1] = self.pose, push * robot.mass
        self.motion.base_pos[:], self.motion.base_quat_wxyz[:, 0] = torch.tensor(self.data.qpos[:3]), 1
        self.motion.joint_pos[:], self.motion.queue[:] = self.pose, self.pose.repeat(LONGEST_DELAY + 1)
        self._on_the_way = [self.pose.numpy()] * 2 * delay

    def walk(self, periods, stride=1.0):
        spec, data, command = self.robot.spec, self.data, torch.tensor([[0.5, 0, 0]])
        trot = Trot(self.robot, spec.gait_frequency)
        for period in range(periods):
            cycles = torch.tensor([period * 0.02 * spec.gait_frequency])
            offsets = trot.offsets(cycles, command, command, torch.ones(1)) + 0.7 * trot.support(cycles) / spec.kp
            targets = self.pose + stride * offsets
            self.motion.queue[:, :12] = targets
            self._step()
            for _ in range(8):
                self._on_the_way.append(targets[0].numpy())
                wanted = spec.kp * (self._on_the_way.pop(0) - data.qpos[7:]) - spec.kd * data.qvel[6:]
                data.qfrc_applied[6:] = motor_torque(self.robot, wanted, data.qvel[6:])
                mujoco.mj_step(self.model, data)
        ours = torch.cat([self.motion.base_pos, self.motion.base_quat_wxyz, self.motion.joint_pos], dim=1)[0].numpy()
        return np.split(np.abs(ours - data.qpos), [3, 7])


@pytest.mark.parametrize(("name", "delay"), [("go2", 0), ("anymal_c", 0), ("a1", 5)])
def test_in_flight_and_pushed_it_moves_as_mujoco_does(name, delay):
    place, attitude, joints = Pair(name, (0, 0, 5), delay=delay, push=3.0).walk(25)
    assert place.max() < 0.01 and attitude.max() < 0.003 and joints.max() < 0.02


@pytest.mark.parametrize(("name", "friction"), [("go2", 0.8), ("go2", 0.25), ("anymal_c", 0.8)])
def test_a_blind_trot_goes_where_it_does_in_mujoco(name, friction):
    pair = Pair(name, (0, 0, 0.01), friction)
    place, attitude, joints = pair.walk(100)
    assert pair.data.qpos[0] > 0.4 and place.max() < 0.06 and attitude.max() < 0.02 and joints.max() < 0.04


@pytest.mark.parametrize(("family", "place"), [("T7", (1.0, 0, 0.16)), ("T8", (2.0, 0, 0.04)), ("T4", (2.0, 0, 0.0))])
def test_it_comes_to_rest_on_blocks_as_in_mujoco(family, place):
    place, attitude, _ = Pair("go2", place, family=family).walk(60, stride=0.0)
    assert place.max() < 0.015 and attitude.max() < 0.015


def test_the_estimate_is_misled_only_by_feet_that_slide():
    errors = []
    for friction in (1.0, 0.1):
        pair = Pair("go2", friction=friction, push=1.3)
        pair.walk(40, stride=0.0)
        errors.append(pair.motion.velocity_error[0, 1] / pair.motion.base_lin_vel_w[0, 1].clamp(min=0.2))
    assert abs(errors[0]) < 0.1 and errors[1] < -0.4
