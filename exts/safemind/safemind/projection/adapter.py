"""The meta-adapter.

θ = (log alpha, log kappa) for each barrier is a learned prior, from the recent model error and the risk level, plus an
offset that each robot adapts as it walks:  offset ← Π(offset − step · clip(∇L))  every `period` seconds, smoothed
before use. L scores what the barrier really did, because the constraint's own residual would only ever ask for a
smaller kappa.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from safemind.common.linalg import Constants
from safemind.settings import MIN_KAPPA

_USUAL_RISK = 0.05


@dataclass(frozen=True)
class AdapterCfg:
    """Times are in seconds, so that adaptation runs at the same pace at any filter rate."""

    alpha_span: float = 1.6
    """alpha stays within this factor of its barrier's own value."""
    period: float = 0.1
    """K ticks: 20 at 200 Hz."""
    alpha_step: float = 0.02
    kappa_step: float = 0.1
    """Before meta-learning."""
    warm_up_step: float = 0.6
    warm_up_time: float = 3.0
    """A robot that has just started knows least, so kappa's step is larger by this much, fading over this long."""
    max_gradient: float = 3.0
    smoothing_time: float = 0.05
    unsafe_below: float = 0.1
    """A realised barrier value below this counts as unsafe for alpha."""
    effort_cost: float = 0.1
    """What a binding constraint costs, against 1 for an unsafe one."""
    alpha_leak: float = 0.5
    """Weight of ½ offset², which returns alpha to its prior when nothing happens."""


class AdapterState(NamedTuple):
    """Each robot's own; zero at the start. The first three are (B, 2 barriers): log alpha, then log kappa."""

    offset: Tensor
    smoothed: Tensor
    gradient: Tensor
    clock: Tensor
    warmed: Tensor


class Prior(NamedTuple):
    """What meta-learning provides: where θ starts, and the size of its steps."""

    theta: Tensor
    step: Tensor


def nominal_kappa(risk: Tensor) -> Tensor:
    """The quantile of a Laplace distribution of unit variance."""
    return -(2 * risk).log() / math.sqrt(2)


def _network(inputs: int, outputs: int) -> nn.Sequential:
    output = nn.Linear(16, outputs)
    nn.init.zeros_(output.weight)
    nn.init.zeros_(output.bias)
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), output)


class MetaAdapter(Constants):
    def __init__(self, alphas: list[float], context_size: int, cfg: AdapterCfg) -> None:
        super().__init__()
        self.cfg, self.count = cfg, len(alphas)
        centre, span = [math.log(alpha) for alpha in alphas], math.log(cfg.alpha_span)
        self.centre = self.constant(centre)
        self.low = self.constant([value - span for value in centre] + [math.log(MIN_KAPPA)] * self.count)
        self.leak = self.constant([cfg.alpha_leak] * self.count + [0.0] * self.count)
        self.warm_up = self.constant([0.0] * self.count + [cfg.warm_up_step] * self.count)
        self.alpha_network = _network(context_size, self.count)
        self.kappa_network = _network(context_size + 1, self.count)
        self.kappa_pace = nn.Parameter(torch.zeros(2, self.count))
        """The logarithm of kappa's step: its level, and its slope against that of the risk."""

    @torch.no_grad()
    def adopt(self, other: "MetaAdapter", same: Tensor) -> None:
        """Take over its weights. `same` is true where one of these barriers, by row, is one of those."""
        same = same.to(other.kappa_pace)
        for ours, theirs in ((self.alpha_network, other.alpha_network), (self.kappa_network, other.kappa_network)):
            weights = theirs.state_dict()
            ours.load_state_dict(weights | {name: same @ weights[name] for name in ("2.weight", "2.bias")})
        self.kappa_pace.copy_(other.kappa_pace @ same.T)

    def nominal(self, risk: Tensor) -> Tensor:
        """θ before any learning."""
        log_kappa = nominal_kappa(risk).log()
        return torch.cat([self.centre + torch.zeros_like(risk), log_kappa + torch.zeros_like(self.centre)], dim=1)

    def prior(self, context: Tensor, risk: Tensor) -> Prior:
        """`risk` is (1,) or (B, 1)."""
        risk = risk + torch.zeros_like(context[:, :1])
        rarity = (_USUAL_RISK / risk).log()
        log_alpha = math.log(self.cfg.alpha_span) * self.alpha_network(context).tanh()
        learned = self.kappa_network(torch.cat([context, rarity], dim=1))
        step = self.cfg.kappa_step * (2 * (self.kappa_pace[0] + self.kappa_pace[1] * rarity).tanh()).exp()
        steps = torch.cat([self.cfg.alpha_step + torch.zeros_like(step), step], dim=1)
        return Prior(self.nominal(risk) + torch.cat([log_alpha, 1.5 * learned.tanh()], dim=1), steps)

    def _project(self, theta: Tensor, max_kappa: Tensor) -> Tensor:
        top = max_kappa.clamp(min=MIN_KAPPA).log() + torch.zeros_like(self.centre)
        high = torch.cat([self.centre + math.log(self.cfg.alpha_span), top])
        return torch.minimum(torch.maximum(theta, self.low), high)

    def gains(self, prior: Prior, offset: Tensor, max_kappa: Tensor) -> tuple[Tensor, Tensor]:
        """alpha and kappa, (B, barriers) each."""
        alpha, kappa = self._project(prior.theta + offset, max_kappa).exp().split(self.count, dim=1)
        return alpha, torch.minimum(kappa, max_kappa)

    def alpha_gradient(self, loosening: Tensor, realised_h: Tensor) -> Tensor:
        """Of  effort_cost · b − [unsafe] · b,  where b is the motion that a binding constraint demanded.

        `loosening` is −∂b/∂log alpha, and zero for a constraint that did not bind.
        """
        return loosening * ((realised_h < self.cfg.unsafe_below).to(loosening.dtype) - self.cfg.effort_cost)

    def descend(
        self, prior: Prior, offset: Tensor, gradient: Tensor, warmed: Tensor | float, max_kappa: Tensor
    ) -> Tensor:
        """The inner step. For kappa the gradient is the pinball loss's:  risk − [the bound was exceeded]."""
        step = prior.step + self.warm_up * (1 - warmed)
        clipped = gradient.clamp(-self.cfg.max_gradient, self.cfg.max_gradient)
        return self._project(prior.theta + offset - step * (clipped + self.leak * offset), max_kappa) - prior.theta

    def advance(
        self, prior: Prior, state: AdapterState, gradient: Tensor, max_kappa: Tensor, dt: Tensor
    ) -> AdapterState:
        """Take in one tick's gradient."""
        total, clock = state.gradient + gradient, state.clock + dt
        due = clock > self.cfg.period - dt / 2
        offset = torch.where(due, self.descend(prior, state.offset, total, state.warmed, max_kappa), state.offset)
        smoothed = state.smoothed + (offset - state.smoothed) * (1 - (-dt / self.cfg.smoothing_time).exp())
        waiting = (~due).to(total.dtype)
        warmed = state.warmed + (1 - state.warmed) * (1 - waiting) * (self.cfg.period / self.cfg.warm_up_time)
        return AdapterState(offset, smoothed, total * waiting, clock * waiting, warmed)
