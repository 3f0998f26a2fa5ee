"""Termination terms."""

import torch
from isaaclab.envs import ManagerBasedRLEnv

from safemind_tasks.mdp.observations import base_height


def too_low(env: ManagerBasedRLEnv, minimum_height: float) -> torch.Tensor:
    """Against the local ground, unlike the stock term."""
    return base_height(env)[:, 0] < minimum_height
