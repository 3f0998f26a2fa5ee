import copy

import mujoco
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from safemind.barriers import StateBarrier, barrier_types
from safemind.model import Ground
from safemind.robots import load_robot
from states import ROBOTS, acceleration_of, airborne, context_of, double_filter, state_of

STATE_BARRIERS = [name for name, kind in barrier_types().items() if issubclass(kind, StateBarrier)]
POTHOLES = torch.tensor(-5.0 - (np.random.default_rng(0).random((1, 187)) < 0.3))


def rows_over_level_ground(shield, barrier, data):
    context = context_of(shield, state_of(data)._replace(terrain_heights=POTHOLES))
    height = torch.tensor(data.qpos[2:3])
    clearance = height[:, None] + context.motion.feet.position @ context.motion.up[0]
    ground = Ground(context.motion.up, height, clearance, None, None)
    return next(b for b in shield.barriers.on_state if b.name == barrier)(context._replace(ground=ground))


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize("barrier", STATE_BARRIERS)
@pytest.mark.parametrize("seed", range(3))
def test_derivatives_match_finite_differences_along_mujocos_motion(name, barrier, seed):
    shield, (model, data), step = double_filter(name, terrain=True), airborne(name, seed), 1e-6
    if barrier == "foothold":  # the scan is fixed to the base, and so only to the ground if the base is still
        data.qvel[:6] = 0
    qacc = np.random.default_rng(seed).normal(size=18) * 20

    def at(time):
        moved = copy.copy(data)
        mujoco.mj_integratePos(model, moved.qpos, data.qvel, time)
        moved.qvel += time * qacc
        return rows_over_level_ground(shield, barrier, moved)

    before, now, after = at(-step), at(0), at(step)
    predicted = now.jacobian @ torch.tensor(acceleration_of(data, qacc)) + now.drift
    h_dot = (after.h - before.h) / (2 * step)
    if now.rate is None:
        assert_allclose(predicted, h_dot, rtol=1e-4, atol=1e-4)
    elif barrier == "leg_collision":  # it leaves out the sliding of the closest points
        assert_allclose(now.rate, h_dot, rtol=2e-2, atol=2e-2)
        data.qvel[:] = 0
        assert_allclose(now.jacobian @ torch.tensor(acceleration_of(data, qacc)), at(step).rate / step, atol=1e-3)
    else:
        assert_allclose(now.rate, h_dot, rtol=1e-4, atol=1e-4)
        assert_allclose(predicted, (after.rate - before.rate) / (2 * step), rtol=1e-4, atol=1e-3)


def test_tilt_is_the_euler_angle():
    shield, (_, data) = double_filter("a1"), airborne("a1", 0)
    _, pitch, roll = Rotation.from_quat(data.qpos[3:7], scalar_first=True).as_euler("ZYX")
    limit = load_robot("a1").spec.limits.max_tilt
    for barrier, angle in (("roll", roll), ("pitch", pitch)):
        assert_allclose(
            rows_over_level_ground(shield, barrier, data).h[0], [1 - angle / limit, 1 + angle / limit], atol=1e-5
        )


@pytest.mark.parametrize("seed", range(5))
def test_leg_distance_matches_a_brute_force_search(seed):
    robot, shield, (_, data) = load_robot("anymal_c"), double_filter("anymal_c"), airborne("anymal_c", seed)
    along = np.linspace(0, 1, 300)[:, None]
    knees, feet = ([data.body(body.name).xpos for body in bodies] for bodies in (robot.links[2::3], robot.feet))
    shanks = [knee + along * (foot - knee) for knee, foot in zip(knees, feet, strict=True)]
    expected = [
        np.linalg.norm(shanks[i][:, None] - shanks[j], axis=2).min() for i, j in [(0, 1), (2, 3), (0, 2), (1, 3)]
    ]
    h = rows_over_level_ground(shield, "leg_collision", data).h[0].numpy()
    assert_allclose(h * robot.standing_height / 3 + robot.limits.min_leg_distance, expected, atol=1e-3)


def test_standing_square_on_a_slope_is_no_violation():
    robot, shield, (_, data) = load_robot("anymal_c"), double_filter("anymal_c"), airborne("anymal_c", 0)
    data.qpos[3:7] = Rotation.from_euler("ZYX", [1.0, 0.35, 0.1]).as_quat(scalar_first=True)
    data.qpos[7:], data.qvel[:] = robot.spec.default_joint_pos, 0
    state, memory = state_of(data, (1, 1, 1, 1)), shield.initial_memory(1)
    for _ in range(200):
        context = context_of(shield, state, memory)
        shield.memory_layout.unpack(memory).ground.slope.copy_(context.ground.slope_w)
    assert_allclose(context.ground.normal[0], [0, 0, 1], atol=5e-3)
    assert context.ground.height.item() == pytest.approx(robot.standing_height, abs=3e-3)
    constraints = shield.barriers.state(context)
    assert ((constraints.h > 0) | (constraints.mode == 0)).all()
