"""Reward terms: those of `safemind.walking.rewards`, and three that need the filter."""

from typing import Any

import torch

from safemind.walking.rewards import TERMS
from safemind_tasks.mdp.truth import step_snapshot


def walking(env: Any, name: str) -> torch.Tensor:
    return TERMS[name][1](step_snapshot(env))


def filter_correction(env: Any, action_name: str) -> torch.Tensor:
    """Size of the filter's change to the action, so that the policy does not lean on it."""
    return env.action_manager.get_term(action_name).correction


def backup_share(env: Any, action_name: str) -> torch.Tensor:
    """Of the step, for which the backup policy was in control."""
    return env.action_manager.get_term(action_name).backup_share


def barrier_shortfall(env: Any, action_name: str) -> torch.Tensor:
    """How near the filter's barriers came to their limits, and how far past them. Zero with no filter."""
    return env.action_manager.get_term(action_name).shortfall
