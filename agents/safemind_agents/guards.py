"""Stops training at the first number that is not finite, and says where it came from."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from safemind.errors import UserError


class DivergedError(UserError):
    """Raised before any weight changes, so that the last checkpoint is good."""


def check_step(env: Any, obs: TensorDict, rewards: Tensor) -> None:
    """rsl_rl's own check lets infinities through."""
    good = torch.cat([rewards[:, None], *obs.to_dict().values()], dim=1).isfinite().all(1)
    if good.all():
        return
    index = int((~good).nonzero()[0])
    names = [
        f"the {kind} term {name!r}"
        for kind, manager in (("reward", env.reward_manager), ("observation", env.observation_manager))
        for name, values in manager.get_active_iterable_terms(index)
        if not all(map(math.isfinite, values))
    ]
    raise DivergedError(f"In environment {index}, {' and '.join(names) or 'the total reward'} is not finite.")


def checked_norm(part: str, gradients: Iterable[Tensor | None]) -> Tensor:
    """The norm of one part's gradient."""
    total = torch.nn.utils.get_total_norm([gradient for gradient in gradients if gradient is not None])
    if not total.isfinite():
        raise DivergedError(f"The gradient of the {part} is not finite.")
    return total
