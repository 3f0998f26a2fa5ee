"""Observation terms. Frames: `_b` is the base's, `_w` the world's."""

import math

import torch
from isaaclab.envs import ManagerBasedRLEnv
from isaaclab.managers import SceneEntityCfg


def base_link_lin_vel(env: ManagerBasedRLEnv) -> torch.Tensor:
    """Velocity of the base's origin, base frame. The stock term gives that of its centre of mass."""
    return env.scene["robot"].data.root_link_lin_vel_b.torch


def gait_clock(env: ManagerBasedRLEnv, frequency: float) -> torch.Tensor:
    """Sine and cosine of a phase that starts at zero with the episode."""
    phase = env.episode_length_buf * (2 * math.pi * frequency * env.step_dt)
    return torch.stack([phase.sin(), phase.cos()], dim=1)


def base_height(env: ManagerBasedRLEnv) -> torch.Tensor:
    """Privileged: the base's height over the ground, (N, 1)."""
    return env.scene["robot"].data.root_link_pos_w.torch[:, 2:] - env.scene.env_origins[:, 2:]


def foot_height(env: ManagerBasedRLEnv, feet: SceneEntityCfg, radius: float) -> torch.Tensor:
    """Privileged: each sole's height over the ground, (N, 4)."""
    centres = env.scene[feet.name].data.body_link_pos_w.torch[:, feet.body_ids, 2]
    return centres - radius - env.scene.env_origins[:, 2:]


def foot_contact(env: ManagerBasedRLEnv, sensor: SceneEntityCfg) -> torch.Tensor:
    """1 for each foot that carries load, (N, 4)."""
    forces = env.scene[sensor.name].data.net_normal_forces_w.torch[:, sensor.body_ids]
    return (forces.norm(dim=-1) > 1.0).float()
