"""Stops training at the first number that is not finite, and says where it came from."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from safemind.common.errors import UserError


class DivergedError(UserError):
    """Raised before any weight changes, so that the last checkpoint is good."""


class StepCheck:
    """rsl_rl's own check lets infinities through, and waits for the device at every step."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self._sums: list[Tensor] = []
        self._groups: list[str] = []

    def add(self, obs: TensorDict) -> None:
        self._groups = [group for group in self._env.observation_manager.active_terms if isinstance(obs[group], Tensor)]
        groups = [obs[group].flatten(1) for group in self._groups]
        self._sums.append(torch.cat([(part * 0).sum(0) for part in (self._env.reward_manager._step_reward, *groups)]))

    def finish(self) -> None:
        """For all the steps since the last call."""
        if not self._sums:
            return
        bad, self._sums = torch.stack(self._sums).isnan().cpu(), []
        if not bad.any():
            return
        columns = [f"the reward term {name!r}" for name in self._env.reward_manager.active_terms]
        columns += [f"the observation term {name!r}" for name in observed_terms(self._env, self._groups)]
        first = bad[bad.any(1)][0].tolist()
        names = dict.fromkeys(name for name, flag in zip(columns, first, strict=False) if flag)
        raise DivergedError(f"In the last rollout, {' and '.join(names)} was not finite.")


def observed_terms(env: Any, groups: Iterable[str]) -> list[str]:
    """The term that fills each column of these groups."""
    manager = env.observation_manager
    return [
        term
        for group in groups
        for term, shape in zip(manager.active_terms[group], manager.group_obs_term_dim[group], strict=True)
        for _ in range(math.prod(shape))
    ]


def checked_norm(part: str, gradients: Iterable[Tensor | None]) -> Tensor:
    """The norm of one part's gradient."""
    total = torch.nn.utils.get_total_norm([gradient for gradient in gradients if gradient is not None])
    if not total.isfinite():
        raise DivergedError(f"The gradient of the {part} is not finite.")
    return total
