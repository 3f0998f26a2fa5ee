"""Termination terms."""

import torch
from isaaclab.envs import ManagerBasedRLEnv

from safemind_tasks.mdp.truth import step_snapshot


def too_low(env: ManagerBasedRLEnv, minimum_height: float) -> torch.Tensor:
    """Against the local ground, unlike the stock term."""
    return step_snapshot(env).height < minimum_height


def base_on_ground(env: ManagerBasedRLEnv) -> torch.Tensor:
    return step_snapshot(env).grounded
