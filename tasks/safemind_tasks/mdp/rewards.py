"""Reward terms that Isaac Lab lacks. Lengths are relative to the robot, so one set of weights serves every size."""

import torch
from isaaclab.envs import ManagerBasedRLEnv
from isaaclab.managers import SceneEntityCfg

from safemind_tasks.mdp.ground import relative_heights
from safemind_tasks.mdp.observations import base_height, foot_contact, foot_height, gait_clock

_STANDING_COMMAND = 0.05
"""Below this norm the command means "stand"."""


def _swing(env: ManagerBasedRLEnv, frequency: float) -> torch.Tensor:
    """The trot's lift for each foot, from 0 in stance to 1 at mid-swing, (N, 4)."""
    sine = gait_clock(env, frequency)[:, :1]
    moving = env.command_manager.get_command("base_velocity").norm(dim=1, keepdim=True) > _STANDING_COMMAND
    return torch.cat([sine, -sine, -sine, sine], dim=1).clamp(min=0) * moving


def trot_foot_height(
    env: ManagerBasedRLEnv, feet: SceneEntityCfg, radius: float, frequency: float, swing_height: float
) -> torch.Tensor:
    """1 when the feet follow the trot's height profile."""
    error = foot_height(env, feet, radius) / swing_height - _swing(env, frequency)
    return torch.exp(-error.square().sum(dim=1))


def trot_contact(env: ManagerBasedRLEnv, sensor: SceneEntityCfg, frequency: float) -> torch.Tensor:
    """The share of feet whose contact matches the trot."""
    return ((foot_contact(env, sensor) > 0) == (_swing(env, frequency) < 0.2)).float().mean(dim=1)


def foot_slide(env: ManagerBasedRLEnv, feet: SceneEntityCfg, sensor: SceneEntityCfg) -> torch.Tensor:
    """Horizontal speed of the feet in contact."""
    speed = env.scene[feet.name].data.body_com_lin_vel_w.torch[:, feet.body_ids, :2].norm(dim=-1)
    return (speed * foot_contact(env, sensor)).sum(dim=1)


def base_height_error(env: ManagerBasedRLEnv, target: float) -> torch.Tensor:
    """Squared relative error of the base's height."""
    return (base_height(env)[:, 0] / target - 1).square()


def tilt_over_ground(env: ManagerBasedRLEnv, reach: list[float]) -> torch.Tensor:
    """The stock orientation penalty, against the slope between points `reach` ahead and behind, and to each side."""
    asset, (x, y) = env.scene["robot"], reach
    points = torch.tensor([[x, 0], [0, y], [-x, 0], [0, -y]], device=env.device)
    heights = relative_heights(env, asset, points, "floor")
    slope = (heights[:, :2] - heights[:, 2:]) / (2 * points[:2].sum(0))
    return (asset.data.projected_gravity_b.torch[:, :2] + slope.atan().sin()).square().sum(dim=1)


def action_rate(env: ManagerBasedRLEnv, action_name: str) -> torch.Tensor:
    """Squared change of the clipped action, which stays bounded whatever the policy outputs."""
    term = env.action_manager.get_term(action_name)
    return (term.raw_actions - term.previous_actions).square().sum(dim=1)


def filter_correction(env: ManagerBasedRLEnv, action_name: str) -> torch.Tensor:
    """Size of the filter's change to the action, so that the policy does not lean on it."""
    return env.action_manager.get_term(action_name).correction


def barrier_shortfall(env: ManagerBasedRLEnv, action_name: str) -> torch.Tensor:
    """How near the filter's barriers came to their limits, and how far past them. Zero with no filter."""
    return env.action_manager.get_term(action_name).shortfall
