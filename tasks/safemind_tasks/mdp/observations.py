"""Observation terms. Frames: `_b` is the base's, `_w` the world's."""

import math

import torch
from isaaclab.envs import ManagerBasedRLEnv
from isaaclab.managers import SceneEntityCfg

from safemind.export.policy import scan_observation
from safemind_tasks.mdp.ground import ground_at
from safemind_tasks.mdp.sensing import origin_velocity


def base_link_lin_vel(env: ManagerBasedRLEnv) -> torch.Tensor:
    """Velocity of the base's origin, base frame. The stock term gives that of its centre of mass."""
    return origin_velocity(env.scene["robot"])


def gait_clock(env: ManagerBasedRLEnv, frequency: float) -> torch.Tensor:
    """Sine and cosine of a phase that starts at zero with the episode."""
    phase = env.episode_length_buf * (2 * math.pi * frequency * env.step_dt)
    return torch.stack([phase.sin(), phase.cos()], dim=1)


def terrain_scan(env: ManagerBasedRLEnv, action_name: str, standing_height: float, noisy: bool) -> torch.Tensor:
    """The scan that the filter also senses, or without `noisy` the privileged true one, (N, 188)."""
    scanner = env.action_manager.get_term(action_name).sensors.scanner
    return scan_observation(scanner.read() if noisy else scanner.true_heights(), standing_height)


def base_height(env: ManagerBasedRLEnv) -> torch.Tensor:
    """Privileged: the base's height over the ground, (N, 1)."""
    position = env.scene["robot"].data.root_link_pos_w.torch
    return position[:, 2:] - ground_at(env, "floor", position[:, None, :2])


def foot_height(env: ManagerBasedRLEnv, feet: SceneEntityCfg, radius: float) -> torch.Tensor:
    """Privileged: each sole's height over the ground, (N, 4)."""
    centres = env.scene[feet.name].data.body_link_pos_w.torch[:, feet.body_ids]
    return centres[..., 2] - radius - ground_at(env, "floor", centres[..., :2])


def foot_contact(env: ManagerBasedRLEnv, sensor: SceneEntityCfg) -> torch.Tensor:
    """1 for each foot that carries load, (N, 4)."""
    forces = env.scene[sensor.name].data.net_normal_forces_w.torch[:, sensor.body_ids]
    return (forces.norm(dim=-1) > 1.0).float()
