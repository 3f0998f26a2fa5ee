"""Constraints as terminations: a step that breaks a limit may end the return, though the episode goes on."""

from typing import Any

from torch import Tensor

from safemind.walking import recipe
from safemind.walking.rewards import breach
from safemind_tasks.mdp.truth import step_snapshot


def ending_chance(env: Any) -> Tensor:
    """For the step that was just taken. A policy that cannot walk yet would learn to stand, so it starts from zero."""
    return recipe.ENDING * min(1.0, env.common_step_counter / recipe.FIRST_STEPS) * breach(step_snapshot(env))
