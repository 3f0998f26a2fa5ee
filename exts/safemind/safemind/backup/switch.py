"""The switching rule, on the learned barrier's lower confidence bound, mean − κσ.

κ adapts to how each takeover really went: it rises when the body's least margin fell under the bound, and else falls a
little, so that the bound is missed in a share `risk` of takeovers.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.backup.disturbance import Disturbance
from safemind.backup.value import ValueEstimate
from safemind.projection.adapter import nominal_kappa
from safemind.settings import Parameters


@dataclass(frozen=True)
class SwitchCfg:
    """Thresholds are in units of the pose's margin."""

    push_threshold: float = 0.3
    """Added to `takeover_bound` in a push, which lasts, and so uses up the margin faster than a stumble does."""
    slight_push: float = 0.625
    full_push: float = 1.667
    """That is phased in between these two disturbances, in units of `least_shove`."""
    hands_back: float = 0.22
    takes_over_again: float = 0.28
    """Both are distances under the usual bound of the policy's gait. The second is for a policy on probation."""
    unsteady_bound: float = 0.35
    """Under this, well before a takeover, the limits on the motors yield to balance."""
    first_usual: float = 0.7
    usual_time: float = 1.0
    """[s]"""
    calm_speed: float = 0.25
    """The backup policy also stays while the base moves this much faster than it is asked to [m/s]."""
    smoothing_time: float = 0.015
    """The bound's time constant, against sensor noise [s]."""
    kappa_step: float = 0.2
    kappa_span: float = 1.5
    """κ stays within this factor of its nominal value."""


class SwitchMemory(NamedTuple):
    bound: Tensor
    usual_bound: Tensor
    takeover_bound: Tensor
    """The bound when the present takeover began."""
    worst_dip: Tensor
    """How far under 1 the margin has been since."""
    log_kappa: Tensor
    """Against the nominal κ."""


def switch(
    cfg: SwitchCfg,
    value: ValueEstimate,
    push: Disturbance,
    margin: Tensor,
    engaged: Tensor,
    on_probation: Tensor,
    past: SwitchMemory,
    settings: Parameters,
) -> tuple[Tensor, Tensor, SwitchMemory]:
    """Whether the backup policy should take over, and whether it should stay. `margin` is the sensed pose's, (B, 1)."""
    dt, offset, span = settings.dt, past.log_kappa * settings.adaptation, math.log(cfg.kappa_span)
    kappa = torch.minimum(nominal_kappa(settings.risk) * offset.exp(), settings.max_kappa)
    kappa = torch.where(settings.fixed_kappa > 0, settings.fixed_kappa, kappa)
    change = (value.mean - kappa * value.sigma - past.bound) * (dt / cfg.smoothing_time).clamp(max=1)
    bound = torch.where(push.settled, past.bound + change, cfg.first_usual)
    usual = past.usual_bound + (bound - past.usual_bound) * (~on_probation).to(dt.dtype) * (dt / cfg.usual_time)
    usual = torch.where(push.settled, usual, cfg.first_usual)

    pushed = ((push.speed / settings.least_shove - cfg.slight_push) / (cfg.full_push - cfg.slight_push)).clamp(0, 1)
    threshold = settings.takeover_bound + cfg.push_threshold * pushed
    threshold = torch.where(on_probation, torch.maximum(threshold, usual - cfg.takes_over_again), threshold)
    stays = (bound < torch.maximum(threshold, usual - cfg.hands_back)) | (push.excess > cfg.calm_speed)

    just_ended = (~engaged & (past.worst_dip > 0)).to(dt.dtype)
    missed = (1 - past.worst_dip < past.takeover_bound).to(dt.dtype)
    memory = SwitchMemory(
        bound=bound,
        usual_bound=usual,
        takeover_bound=torch.where(engaged, past.takeover_bound, bound),
        worst_dip=torch.where(engaged, torch.maximum(past.worst_dip, 1 - margin), 0.0),
        log_kappa=(offset + cfg.kappa_step * just_ended * (missed - settings.risk)).clamp(-span, span),
    )
    return bound < threshold, stays, memory
