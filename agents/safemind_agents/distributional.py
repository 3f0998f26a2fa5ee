"""The distributional baseline: PPO with no filter, whose critic learns quantiles and whose advantage is a CVaR's."""

from typing import Any

import torch
from rsl_rl.models import MLPModel
from tensordict import TensorDict
from torch import Tensor

from safemind_agents.algorithm import SafeMindPPO

_QUANTILES, _WORST = 32, 8
"""The CVaR is the mean of the worst quarter."""
_HUBER, _LEARNING_RATE = 0.1, 5e-4


class QuantileCritic(MLPModel):
    def __init__(self, obs: TensorDict, groups: dict, name: str, outputs: int, **options: Any) -> None:
        super().__init__(obs, groups, name, _QUANTILES, **options)

    def quantiles(self, obs: TensorDict) -> Tensor:
        return super().forward(obs)

    def forward(self, obs: TensorDict, *_: Any, **__: Any) -> Tensor:
        return _cvar(self.quantiles(obs))


def _cvar(quantiles: Tensor) -> Tensor:
    return quantiles.topk(_WORST, largest=False).values.mean(-1, keepdim=True)


def sampled_returns(rewards: Tensor, ended: Tensor, quantiles: Tensor, gamma: float, lam: float) -> Tensor:
    """TD(λ) for samples: each follows the rollout, and at every step leaves it for the critic with chance 1 − λ.

    `quantiles` has one step more than the others, which are (steps, robots, 1) or as wide as it is.
    """
    following, returns = quantiles[-1], []
    for step in reversed(range(len(rewards))):
        returns.append(rewards[step] + gamma * following * ~ended[step])
        following = returns[-1].where(torch.rand_like(following) < lam, quantiles[step])
    return torch.stack(returns[::-1])


def quantile_loss(quantiles: Tensor, samples: Tensor) -> Tensor:
    levels = (torch.arange(quantiles.shape[1], device=quantiles.device) + 0.5) / quantiles.shape[1]
    error = samples[:, None] - quantiles[..., None]
    size = torch.nn.functional.smooth_l1_loss(error, torch.zeros_like(error), reduction="none", beta=_HUBER)
    return ((levels[:, None] - (error < 0).float()).abs() * size).mean()


class DistributionalPPO(SafeMindPPO):
    """PPO's own value loss must have no weight."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._critic_optimizer = torch.optim.Adam(self._raw_critic.parameters(), _LEARNING_RATE)
        self._timed_out: list[Tensor] = []

    def process_env_step(self, obs: TensorDict, rewards: Tensor, dones: Tensor, extras: dict[str, Any]) -> None:
        self._timed_out.append(extras["time_outs"].clone())
        super().process_env_step(obs, rewards, dones, extras)

    def compute_returns(self, obs: TensorDict) -> None:
        super().compute_returns(obs)
        critic: Any = self._raw_critic
        quantiles = torch.cat([critic.quantiles(self.storage.observations), critic.quantiles(obs)[None]])
        # At a time-out, rsl_rl has added the CVaR to the reward. The whole distribution belongs there.
        spread = (quantiles[:-1] - self.storage.values) * torch.stack(self._timed_out)[..., None]
        rewards, ended = self.storage.rewards + self.gamma * spread, self.storage.dones > 0
        self._samples = sampled_returns(rewards, ended, quantiles, self.gamma, self.lam).flatten(0, 1)
        self._timed_out.clear()

    def update(self) -> dict[str, float]:
        self._check.finish()
        critic: Any = self._raw_critic
        obs, samples = self.storage.observations.flatten(0, 1), self._samples.clone()
        for _ in range(self.num_learning_epochs):
            for chosen in torch.randperm(len(samples), device=self.device).chunk(self.num_mini_batches):
                loss = quantile_loss(critic.quantiles(obs[chosen]), samples[chosen])
                self._critic_optimizer.zero_grad()
                loss.backward()
                if self.is_multi_gpu:
                    self.reduce_parameters()
                self._critic_optimizer.step()
                self._symmetrise()
        return super().update() | {"quantiles": loss.item()}

    def load(self, loaded_dict: dict, load_cfg: dict | None, strict: bool) -> bool:
        """From a plain critic, every quantile starts at its value."""
        weights = loaded_dict.get("critic_state_dict", {})
        last = [name for name in weights if name.startswith("mlp.")][-2:]
        if last and len(weights[last[-1]]) == 1:
            widened = {name: weights[name].repeat_interleave(_QUANTILES, dim=0) for name in last}
            fresh = loaded_dict["optimizer_state_dict"] | {"state": {}}
            loaded_dict = loaded_dict | {"critic_state_dict": weights | widened, "optimizer_state_dict": fresh}
        return super().load(loaded_dict, load_cfg, strict)
