"""PPO whose iteration never waits for the device, so that a GPU replays it as one graph.

rsl_rl's does wait, and it shuffles rows, which would part each member of a population from its own robots.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Normal

from safemind_agents.muon import muon_step

_CLIP, _LARGEST_GRADIENT = 0.2, 1.0
_EAGER_ITERATIONS = 2
"""Before a graph is captured."""


class Task(Protocol):
    """All that outlasts a call is changed in place."""

    @property
    def statistics(self) -> dict[str, Tensor]: ...

    def renew(self) -> None:
        """Called before each rollout."""

    def observe(self) -> tuple[Tensor, Tensor]:
        """What the actor sees, and what the critic does."""

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Rewards, the chance that each return ends, and whether an episode ended without a fall. Each is (B, 1)."""


class Gaussian(nn.Module):
    def __init__(self, network: nn.Module, std: Tensor) -> None:
        """`std` is for all robots, or has a row for each block of them."""
        super().__init__()
        self.network, self.log_std = network, nn.Parameter(std.log())

    def forward(self, sensed: Tensor) -> Distribution:
        rows = torch.atleast_2d(self.log_std.exp())
        std = rows[:, None].expand(-1, sensed.shape[-2] // len(rows), -1).flatten(0, 1)
        return Normal(self.network(sensed), std, validate_args=False)


class Coin(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, sensed: Tensor) -> Distribution:
        return Bernoulli(logits=self.network(sensed), validate_args=False)


@dataclass(frozen=True)
class PPOCfg:
    steps: int = 24
    epochs: int = 2
    batches: int = 6
    gamma: float = 0.98
    lam: float = 0.92
    entropy: float = 0.002
    divergence: float = 0.02
    """The actor's rate adapts to move it this far in an iteration..."""
    fastest: float = 3e-3
    """...up to this."""
    critic_rate: float = 1.5e-3


class _Optimiser:
    """Muon for the matrices, and Adam for the rest."""

    def __init__(self, model: nn.Module, rate: float) -> None:
        named = dict(model.named_parameters())
        matrices = [values for name, values in named.items() if name.endswith("weight")]
        self._model, self._momenta = model, {weight: torch.zeros_like(weight) for weight in matrices}
        self.rate, self._last = torch.tensor(rate), matrices[-1]
        others = [values for values in named.values() if values not in self._momenta]
        self._adam = torch.optim.Adam(others, self.rate, capturable=self.rate.is_cuda, fused=True)

    def descend(self, loss: Tensor) -> None:
        self._model.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self._model.parameters(), _LARGEST_GRADIENT)
        for weight, momentum in self._momenta.items():
            muon_step(weight, momentum, self.rate * (0.3 if weight is self._last else 1.0))
        self._adam.step()


class PPO:
    def __init__(self, task: Task, actor: nn.Module, critic: nn.Module, cfg: PPOCfg, tie: Callable[[], None]) -> None:
        """`tie` is called after each change of the weights."""
        self.task, self.actor, self.critic, self.cfg, self._tie = task, actor, critic, cfg, tie
        self._optimisers = _Optimiser(actor, 0.0), _Optimiser(critic, 0.0)
        self._actor_rate, self._paces = torch.tensor(cfg.fastest / 5), torch.zeros(2)
        self._graph: Any = None
        self._stream: Any = torch.cuda.Stream() if self._paces.is_cuda else None
        """A graph can't be captured on the default one."""
        self._calls, self.figures = 0, dict[str, Tensor]()

    def iterate(self, pace: float, holds_actor: bool) -> None:
        """One rollout and update. `pace`, from 0 to 1, scales the size of the steps."""
        self._paces[0].fill_(pace * (not holds_actor))
        self._paces[1].fill_(pace)
        self._calls += 1
        if self._stream is None:
            self._iterate()
            return
        self._stream.wait_stream(caller := torch.cuda.current_stream())
        with torch.cuda.stream(self._stream):
            if self._calls == _EAGER_ITERATIONS + 1:
                self._graph = torch.cuda.CUDAGraph()
                with torch.cuda.graph(self._graph, stream=self._stream):
                    self._iterate()
            (self._graph.replay if self._graph else self._iterate)()
        caller.wait_stream(self._stream)

    def _iterate(self) -> None:
        cfg, (actor, critic), (actor_pace, critic_pace) = self.cfg, self._optimisers, self._paces
        actor.rate.copy_(self._actor_rate * actor_pace)
        critic.rate.copy_(cfg.critic_rate * critic_pace)
        batches = list(zip(*(part.chunk(cfg.batches) for part in self._rollout()), strict=True))
        for sensed, known, action, likelihood, advantage, returned in batches * cfg.epochs:
            policy = self.actor(sensed)
            change = policy.log_prob(action).sum(-1, keepdim=True) - likelihood
            ratio = change.clamp(max=3).exp()
            gain = torch.minimum(ratio * advantage, ratio.clamp(1 - _CLIP, 1 + _CLIP) * advantage)
            actor.descend(-gain.mean() - cfg.entropy * policy.entropy().sum(-1).mean())
            critic.descend((self.critic(known) - returned).square().mean())
            self._tie()
        divergence = (ratio - 1 - change).mean().detach()
        factor = (cfg.divergence * actor_pace / (divergence.abs() + 1e-9)).pow(0.2).clamp(0.6, 1.2)
        self._actor_rate.mul_(factor.where(actor_pace > 0, 1.0)).clamp_(1e-5, cfg.fastest)
        self.figures["entropy"] = policy.entropy().mean().detach()

    @torch.no_grad()
    def _rollout(self) -> list[Tensor]:
        cfg, task, moments, outcomes, figures = self.cfg, self.task, [], [], []
        task.renew()
        for _ in range(cfg.steps):
            sensed, known = task.observe()
            policy = self.actor(sensed)
            action = policy.rsample() if policy.has_rsample else policy.sample()
            moments.append((sensed.clone(), known, action, policy.log_prob(action).sum(-1, keepdim=True)))
            outcomes.append(task.step(action))
            figures.append(torch.stack([outcomes[-1][0].mean(), *task.statistics.values()]))
        sensed, known, action, likelihood = (torch.stack(part) for part in zip(*moments, strict=True))
        reward, ended, timed_out = (torch.stack(part) for part in zip(*outcomes, strict=True))
        values = torch.cat([self.critic(known), self.critic(task.observe()[1])[None]])
        advantage = reward + cfg.gamma * values[1:].lerp(values[:-1] * timed_out, ended.float()) - values[:-1]
        carried = cfg.gamma * cfg.lam * (1 - ended.float())
        for step in reversed(range(cfg.steps - 1)):
            advantage[step].addcmul_(carried[step], advantage[step + 1])
        self.figures = dict(zip(["reward", *task.statistics], torch.stack(figures).mean(0), strict=True))
        scaled = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        return [sensed, known, action, likelihood, scaled, advantage + values[:-1]]
