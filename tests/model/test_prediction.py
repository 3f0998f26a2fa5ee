"""The prediction through the delay and the actuators, against MuJoCo."""

import mujoco
import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from safemind.model.prediction import FAR_HORIZON, NEAR_HORIZON, QUEUE_STEPS, STEP, predict
from safemind.model.prediction_kernel import predict_in_kernel
from safemind.robots import load_robot
from states import ROBOTS, airborne, context_of, double_filter, state_of

FINE_STEP = 1e-4


def predicted(name, data, queue, targets, delay, kd_scale=1.0):
    spec, context = load_robot(name).spec, context_of(double_filter(name), state_of(data))
    state, dynamics, one = context.state, context.dynamics, torch.ones(1, 12).double()
    joints = state.joint_pos, state.joint_vel, dynamics.drift[:, 6:], dynamics.gain[:, 6:]
    times = torch.tensor([[delay]]).double(), torch.tensor([[delay + STEP]]).double()
    inputs = torch.tensor(queue)[None], torch.tensor(targets)[None]
    return context, predict(*joints, spec.kp * one, kd_scale * spec.kd * one, *inputs, *times)


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize("delay", [0.0, 0.0125, 0.03])
def test_the_joints_follow_mujocos_through_the_queue_and_changed_targets(name, delay):
    spec, (model, data), random = load_robot(name).spec, airborne(name, 1), np.random.default_rng(0)
    data.qvel[:] *= 0.3
    queue, targets = data.qpos[7:] + random.normal(0, 0.1, (QUEUE_STEPS, 12)), data.qpos[7:] + random.normal(0, 0.1, 12)
    change, model.opt.timestep = random.normal(0, 0.1, 12), FINE_STEP
    context, prediction = predicted(name, data, queue, targets, delay)
    path = [(data.qpos[7:].copy(), data.qvel[6:].copy())]
    for step in range(round((delay + FAR_HORIZON) / FINE_STEP)):
        time = (step + 0.5) * FINE_STEP
        held = queue[int(time / STEP)] if time < delay else targets + change
        data.qfrc_applied[6:] = spec.kp * (held - data.qpos[7:]) - spec.kd * data.qvel[6:]
        mujoco.mj_step(model, data)
        path.append((data.qpos[7:].copy(), data.qvel[6:].copy()))

    pos, vel = path[round(delay / FINE_STEP)]
    np.testing.assert_allclose(prediction.arrival_pos[0], pos, atol=0.003)
    np.testing.assert_allclose(prediction.arrival_vel[0], vel, atol=0.3)
    drift, mobility = context.dynamics.drift[0, 6:], context.dynamics.gain[0, 6:]
    for horizon, time in ((prediction.near, delay + NEAR_HORIZON), (prediction.far, delay + FAR_HORIZON)):
        impulse, moment = (part.at(torch.tensor(change)[None])[0] for part in horizon)
        (start_pos, start_vel), (pos, vel) = path[0], path[round(time / FINE_STEP)]
        assert np.abs(pos - start_pos).max() > 0.04
        np.testing.assert_allclose(start_vel + (drift * time + mobility @ impulse).numpy(), vel, atol=0.3)
        moved = (drift * time**2 / 2 + mobility @ moment).numpy()
        np.testing.assert_allclose(start_pos + start_vel * time + moved, pos, atol=0.008)


def test_it_is_stable_at_a_damping_that_an_explicit_step_could_not_take():
    _, data = airborne("a1", 0)
    pose = data.qpos[7:].copy()
    _, prediction = predicted("a1", data, np.tile(pose, (QUEUE_STEPS, 1)), pose, 0.035, kd_scale=20)
    assert prediction.arrival_vel.abs().max() < np.abs(data.qvel[6:]).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
def test_the_kernel_agrees_with_float64_at_every_delay_and_window_and_keeps_a_nan_to_its_robot(name):
    spec, dynamics = load_robot(name).spec, context_of(double_filter(name), state_of(airborne(name, 1)[1])).dynamics
    random, count = np.random.default_rng(0), 600
    pos, vel, drift, targets = random.normal(size=(4, count, 12)) * np.array([0.3, 5, 100, 0.3])[:, None, None]
    mobility = dynamics.gain[:, 6:].numpy() * random.uniform(0.5, 2, (count, 1, 1))
    kp, kd = (gain * random.uniform(0.3, 3, (count, 12)) for gain in (spec.kp, spec.kd))
    queue, delay = random.normal(0, 0.3, (count, QUEUE_STEPS, 12)), random.integers(15, size=(count, 1)) * STEP / 2
    window = delay + random.uniform(-STEP, 5 * STEP, (count, 1))
    pos[7, 3] = np.nan
    given = [torch.tensor(part) for part in (pos, vel, drift, mobility, kp, kd, queue, targets, delay, window)]
    found, sound = predict_in_kernel(*(part.float() for part in given)), torch.arange(count) != 7
    assert found.far.moment.value[7].isnan().all()
    for ours, true in zip(tree_leaves(found), tree_leaves(predict(*given)), strict=True):
        torch.testing.assert_close(ours[sound].double(), true[sound], rtol=0, atol=2e-5 * true[sound].abs().max())
