"""Meta-learning of kappa's prior and step size.

A task is one robot on one terrain family, at one risk level. The inner loop is the adapter's own update, run on what
that robot met. The outer loss scores each adapted kappa on the residuals that came next, and its gradient passes back
through all the inner steps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.projection.adapter import MetaAdapter, Prior

RISKS = (0.004, 0.2)
"""Training covers these levels."""
_EDGE = 0.15
"""Whether a bound was exceeded has no gradient, so the backward pass sees a sigmoid of this relative width."""
_MISCALIBRATION = 1.0


class NormalisedResiduals(NamedTuple):
    """The prediction errors, window by window. Each is (windows, robots, ...)."""

    context: Tensor
    normalised: Tensor
    """How much worse than expected each state constraint moved, in sigmas."""
    scored: Tensor


class Adaptation(NamedTuple):
    """Totals over the windows, (periods, robots, barriers)."""

    pinball: Tensor
    exceeded: Tensor
    scored: Tensor


def draw_risks(count: int, device: torch.device | str = "cpu") -> Tensor:
    return torch.empty(count, 1, device=device).uniform_(*map(math.log, RISKS)).exp()


def adapt(
    adapter: MetaAdapter, members_of: Tensor, met: NormalisedResiduals, risk: Tensor, max_kappa: Tensor, windows: int
) -> Adaptation:
    """Run the inner loop from a fresh state. `members_of` is `BarrierSet`'s; a period has `windows`."""
    periods, robots = len(met.scored) // windows, met.scored.shape[1]
    context, residuals, scores = (part[: periods * windows].unflatten(0, (periods, windows)) for part in met)
    priors = adapter.prior(context[:, 0].flatten(0, 1), risk.repeat(periods, 1))
    offset, totals = risk.new_zeros(robots, 2 * adapter.count), []
    for theta, step, normalised, scored in zip(
        *(part.split(robots) for part in priors), residuals, scores, strict=True
    ):
        prior = Prior(theta, step)
        kappa = adapter.gains(prior, offset, max_kappa)[1] @ members_of
        excess = normalised.clamp(-20, 20) - kappa
        soft = (excess / (_EDGE * kappa.detach())).sigmoid()
        exceeded = soft + ((excess > 0).to(soft.dtype) - soft).detach()
        parts = (excess.relu() - risk * (excess - normalised.clamp(-20, 20)), exceeded, torch.ones_like(excess))
        totals.append(Adaptation(*((part * scored).sum(0) @ members_of.T for part in parts)))
        gradient = (risk * totals[-1].scored - totals[-1].exceeded) / members_of.sum(1)
        warmed = 1 - (1 - adapter.cfg.period / adapter.cfg.warm_up_time) ** (len(totals) - 1)
        offset = adapter.descend(
            prior, offset, torch.cat([torch.zeros_like(gradient), gradient], dim=1), warmed, max_kappa
        )
    return Adaptation(*map(torch.stack, zip(*totals, strict=True)))


def meta_loss(result: Adaptation, risk: Tensor, family: Tensor) -> Tensor:
    """The pinball loss after adaptation, and how far each family's rate is from the risk. `family` is (robots,)."""
    pinball, exceeded, scored = (part.sum(0) for part in result)
    families = torch.nn.functional.one_hot(family).T.to(risk.dtype)
    weight = risk.rsqrt()
    # Five expected events on each side keep a rarely scored barrier from steering the loss.
    ratio = (families @ (exceeded * weight) + 5 * weight.mean()) / (
        families @ (scored * risk * weight) + 5 * weight.mean()
    )
    sharpness = (pinball / risk).sum(0) / scored.sum(0).clamp(min=1)
    return sharpness.mean() + _MISCALIBRATION * ratio.log().square().mean()
