"""The hard bounds, on the actuators of a robot that MuJoCo moves."""

from dataclasses import replace

import mujoco
import numpy as np
import pytest
import torch

from safemind.model import State
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Settings
from states import airborne, state_of

pytestmark = pytest.mark.slow
DELAY_TICKS, FINE_STEP = 3, 0.0005


@torch.no_grad()
def shaken(limits, filtered):
    """The torques and speeds of a falling A1 whose targets jump at random every 20 ms."""
    spec, (model, data), random = load_robot("a1").spec, airborne("a1", 0), np.random.default_rng(0)
    model.opt.timestep, data.qvel[:], data.qpos[7:] = FINE_STEP, 0, spec.default_joint_pos
    shield = SafetyFilter.nominal(FilterCfg("a1"))
    settings = replace(
        Settings.of(load_robot("a1")), barriers=(), hard_limits=[*limits], delay=0.005 * DELAY_TICKS
    ).with_limits(limits)
    vector, enforced = torch.tensor(settings.vector()), torch.tensor(settings.enforced(shield.barriers.names))
    memory, queue, records = shield.initial_memory(1), [data.qpos[7:].copy()] * DELAY_TICKS, []
    for tick in range(120):
        if tick % 4 == 0:
            targets = spec.default_joint_pos + random.normal(0, 0.15, 12) * (tick > 0)
        state = State.unpack(state_of(data).packed().float())
        output = shield(state, torch.tensor(targets).float()[None], memory, vector, enforced)
        memory = output.memory
        queue.append(output.targets[0].numpy() if filtered else targets)
        held = queue.pop(0)
        for _ in range(round(0.005 / FINE_STEP)):
            data.qfrc_applied[6:] = spec.kp * (held - data.qpos[7:]) - spec.kd * data.qvel[6:]
            records.append((data.qfrc_applied[6:].copy(), data.qvel[6:].copy()))
            mujoco.mj_step(model, data)
    return np.swapaxes(records, 0, 1)


@pytest.mark.parametrize(
    ("name", "limit", "overshoot", "measure"),
    [
        ("max_torque", 10.0, 1.03, lambda torque, speed: np.abs(torque).max()),
        ("max_joint_speed", 4.0, 1.3, lambda torque, speed: np.abs(speed).max()),
        ("max_power", 100.0, 1.0, lambda torque, speed: np.abs(torque * speed).sum(1).reshape(-1, 20).mean(1).max()),
    ],
)
def test_the_highest_peak_of_shaken_legs_is_near_the_limit_through_a_delay(name, limit, overshoot, measure):
    """The legs throw each other about, which the bound on one joint's speed does not see."""
    assert measure(*shaken({name: limit}, False)) > 1.8 * limit
    assert 0.5 * limit < measure(*shaken({name: limit}, True)) <= overshoot * limit
