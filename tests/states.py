"""Random MuJoCo states, and the filter's view of them."""

from dataclasses import replace

import mujoco
import numpy as np
import torch

from safemind.barriers import Context
from safemind.model import State, contact_dynamics, track_ground
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Parameters, Settings
from safemind.sim.scene import build_model

ROBOTS = ["a1", "anymal_c"]


def double_filter(name, **cfg):
    torch.set_default_dtype(torch.float64)
    try:
        return SafetyFilter(FilterCfg(name, **cfg))
    finally:
        torch.set_default_dtype(torch.float32)


def settings_of(name, dtype=torch.float32, **changes):
    return torch.from_numpy(replace(Settings.of(load_robot(name)), **changes).vector()).to(dtype)


def airborne(name, seed):
    """A robot high over the ground, in a random pose and motion."""
    robot, random = load_robot(name), np.random.default_rng(seed)
    model = build_model(robot)
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_LIMIT
    data = mujoco.MjData(model)
    data.qpos[2] = 5
    mujoco.mju_euler2Quat(data.qpos[3:7], random.uniform([-3, -0.4, -0.4], [3, 0.4, 0.4]), "zyx")
    data.qpos[7:] = robot.spec.default_joint_pos + random.uniform(-0.3, 0.3, 12)
    data.qvel[:] = random.normal(size=18) * np.repeat([0.7, 1, 3], [3, 3, 12])
    mujoco.mj_forward(model, data)
    return model, data


def state_of(data, contact=(0, 0, 0, 0)):
    rotation = np.empty(9)
    mujoco.mju_quat2Mat(rotation, data.qpos[3:7])
    parts = (
        data.qpos[3:7],
        data.qvel[:3] @ rotation.reshape(3, 3),
        data.qvel[3:6],
        data.qpos[7:],
        data.qvel[6:],
        contact,
    )
    return State.unpack(torch.tensor(np.concatenate(parts))[None])


def acceleration_of(data, qacc):
    """MuJoCo's acceleration as the derivative of the base-frame velocity."""
    rotation = data.xmat[1].reshape(3, 3)
    return np.r_[qacc[:3] @ rotation - np.cross(data.qvel[3:6], data.qvel[:3] @ rotation), qacc[3:]]


def context_of(shield, state, memory=None):
    memory = shield.initial_memory(len(state.joint_pos)) if memory is None else memory
    settings = Parameters.unpack(settings_of(shield.cfg.robot, memory.dtype))
    past, motion = shield.memory_layout.unpack(memory), shield.model(state)
    ground = track_ground(state, motion, shield.model.foot_radius, past.ground, past.started, settings.dt)
    dynamics = contact_dynamics(shield.model, motion, state.foot_contact, ground.normal)
    return Context(state, motion, ground, dynamics, settings._asdict(), settings)


def lively(shield, batch, seed=0):
    """States that are about to break several limits, and targets."""
    torch.manual_seed(seed)
    spread = torch.tensor([0.06, 0.5, 1.5, 0.15, 3.0, 0.0]).repeat_interleave(torch.tensor([4, 3, 3, 12, 12, 4]))
    state = State.unpack(shield.resting + spread * torch.randn(batch, 38))
    state = state._replace(foot_contact=(torch.rand(batch, 4) > 0.4).to(shield.resting))
    if shield.cfg.terrain:
        heights = -0.3 - 0.5 * (torch.rand(batch, 187) < 0.2)
        state = state._replace(
            terrain_heights=heights.masked_fill(torch.rand(batch, 187) < 0.1, torch.nan).to(shield.resting)
        )
    return state, state.joint_pos + 0.1 * torch.randn(batch, 12)
