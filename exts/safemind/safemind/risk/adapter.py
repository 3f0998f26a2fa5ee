"""The meta-adapter.

θ = (log alpha, kappa) for each barrier is a learned prior, from the recent model error, plus an offset that each robot
adapts as it walks:  offset ← Π(offset − step · clip(∇L))  every `period` seconds, smoothed before use. L scores what
the barrier really did, because the constraint's own residual would only ever ask for a smaller kappa.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from safemind.linalg import Constants, norm


@dataclass(frozen=True)
class AdapterCfg:
    """Times are in seconds, so that adaptation runs at the same pace at any filter rate."""

    alpha_span: float = 1.6
    """alpha stays within this factor of its barrier's own value."""
    initial_kappa: float = 1.6
    period: float = 0.1
    """K ticks: 20 at 200 Hz."""
    alpha_step: float = 0.02
    kappa_step: float = 0.15
    max_gradient: float = 3.0
    smoothing_time: float = 0.05
    unsafe_below: float = 0.1
    """A realised barrier value below this counts as unsafe for alpha."""
    effort_cost: float = 0.1
    """What a binding row costs, against 1 for an unsafe one."""
    alpha_leak: float = 0.5
    """Weight of ½ offset², which returns alpha to its prior when nothing happens."""


class AdapterState(NamedTuple):
    """Each robot's own; zero at the start. The first three are (B, 2 barriers): log alpha, then kappa."""

    offset: Tensor
    smoothed: Tensor
    gradient: Tensor
    clock: Tensor


class MetaAdapter(Constants):
    def __init__(self, alphas: list[float], context_size: int, cfg: AdapterCfg) -> None:
        super().__init__()
        self.cfg, self.count = cfg, len(alphas)
        centre, span = [math.log(alpha) for alpha in alphas], math.log(cfg.alpha_span)
        self.centre = self.constant(centre)
        self.low = self.constant([value - span for value in centre] + [0.0] * self.count)
        self.step = self.constant([cfg.alpha_step] * self.count + [cfg.kappa_step] * self.count)
        self.leak = self.constant([cfg.alpha_leak] * self.count + [0.0] * self.count)
        output = nn.Linear(16, 2 * self.count)
        nn.init.zeros_(output.weight)
        nn.init.zeros_(output.bias)
        self.network = nn.Sequential(nn.Linear(context_size, 16), nn.Tanh(), output)

    def prior(self, context: Tensor) -> Tensor:
        """θ before any adaptation."""
        raw_alpha, raw_kappa = self.network(context).split(self.count, dim=1)
        log_alpha = self.centre + math.log(self.cfg.alpha_span) * raw_alpha.tanh()
        return torch.cat([log_alpha, self.cfg.initial_kappa * raw_kappa.tanh().exp()], dim=1)

    def _project(self, theta: Tensor, max_kappa: Tensor) -> Tensor:
        high = torch.cat([self.centre + math.log(self.cfg.alpha_span), max_kappa + torch.zeros_like(self.centre)])
        return torch.minimum(torch.maximum(theta, self.low), high)

    def gains(self, prior: Tensor, state: AdapterState, max_kappa: Tensor) -> tuple[Tensor, Tensor]:
        """alpha and kappa, (B, barriers) each."""
        log_alpha, kappa = self._project(prior + state.smoothed, max_kappa).split(self.count, dim=1)
        return log_alpha.exp(), kappa

    def kappa_gradient(self, surprise: Tensor, kappa: Tensor, risk: Tensor) -> Tensor:
        """Of the pinball loss, whose minimum is the kappa that `surprise` (in sigmas) exceeds with chance `risk`."""
        return risk - (surprise > kappa).to(kappa.dtype)

    def alpha_gradient(self, loosening: Tensor, realised_h: Tensor) -> Tensor:
        """Of  effort_cost · b − [unsafe] · b,  where b is the motion that a binding row demanded.

        `loosening` is −∂b/∂log alpha, and zero for a row that did not bind.
        """
        return loosening * ((realised_h < self.cfg.unsafe_below).to(loosening.dtype) - self.cfg.effort_cost)

    def advance(
        self, prior: Tensor, state: AdapterState, gradient: Tensor, max_kappa: Tensor, dt: Tensor
    ) -> AdapterState:
        """Take in one tick's gradient."""
        total, clock = state.gradient + gradient, state.clock + dt
        due = clock > self.cfg.period - dt / 2
        clipped = total * (self.cfg.max_gradient / norm(total)).clamp(max=1)[:, None]
        stepped = self._project(prior + state.offset - self.step * (clipped + self.leak * state.offset), max_kappa)
        offset = torch.where(due, stepped - prior, state.offset)
        smoothed = state.smoothed + (offset - state.smoothed) * (1 - (-dt / self.cfg.smoothing_time).exp())
        waiting = (~due).to(total.dtype)
        return AdapterState(offset, smoothed, total * waiting, clock * waiting)
