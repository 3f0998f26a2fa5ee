"""Termination terms."""

import functools

import numpy as np
import torch
from isaaclab.envs import ManagerBasedRLEnv
from isaaclab.utils.math import matrix_from_quat

from safemind.robots import load_robot
from safemind_tasks.mdp.ground import ground_at
from safemind_tasks.mdp.observations import base_height

_TOUCHING = 0.005


def too_low(env: ManagerBasedRLEnv, minimum_height: float) -> torch.Tensor:
    """Against the local ground, unlike the stock term."""
    return base_height(env)[:, 0] < minimum_height


def base_on_ground(env: ManagerBasedRLEnv, robot_name: str) -> torch.Tensor:
    """From the base's shapes, which costs less than a contact sensor and ignores walls."""
    data, balls = env.scene["robot"].data, _base_balls(robot_name, env.device)
    centres = data.root_link_pos_w.torch[:, None] + balls[:, :3] @ matrix_from_quat(data.root_link_quat_w.torch).mT
    return (centres[..., 2] - balls[:, 3] - ground_at(env, "floor", centres[..., :2]) < _TOUCHING).any(1)


@functools.cache
def _base_balls(robot_name: str, device: str) -> torch.Tensor:
    """Centres and radii of balls whose hull is the base's: box corners, capsule ends and spheres."""
    balls = []
    for shape in load_robot(robot_name).base.shapes:
        half, radius = (shape.size, 0.0) if shape.kind == "box" else ((0, 0, sum(shape.size[1:])), shape.size[0])
        corners = np.unique((2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1) * half, axis=0)
        balls += [[*centre, radius] for centre in shape.position + corners @ shape.rotation.T]
    return torch.tensor(balls, dtype=torch.float32, device=device)
