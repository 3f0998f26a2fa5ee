"""The action term with which a policy sets how fast its gait clock runs."""

from typing import Any

import torch
from isaaclab.managers import ActionTerm
from torch import Tensor

from safemind.policies.wired import clock_rate


class CadenceAction(ActionTerm):
    def __init__(self, cfg: Any, env: Any) -> None:
        super().__init__(cfg, env)
        self._action = torch.zeros(self.num_envs, 1, device=self.device)
        self.clock_time = torch.zeros(self.num_envs, device=self.device)
        """Since the episode began, by the gait clock [s]."""

    @property
    def action_dim(self) -> int:
        return 1

    @property
    def raw_actions(self) -> Tensor:
        return self._action

    @property
    def processed_actions(self) -> Tensor:
        return clock_rate(self._action, torch)

    def process_actions(self, actions: Tensor) -> None:
        self._action[:] = actions.nan_to_num()
        self.clock_time += self._env.step_dt * self.processed_actions[:, 0]

    def apply_actions(self) -> None:
        """It moves no joint."""

    def reset(self, env_ids: Tensor | slice | None = None) -> None:
        self.clock_time[slice(None) if env_ids is None else env_ids] = 0.0
