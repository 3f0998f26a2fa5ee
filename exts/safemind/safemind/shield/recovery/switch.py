"""When the stepper takes over and hands back, by the learned barrier's lower bound, mean − κσ.

κ adapts to how each rescue really went: it rises when the body's least margin fell under the bound, and else falls a
little, so that the bound is missed in a share `risk` of rescues.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from safemind.shield.filter.output import Trace
from safemind.shield.recovery.rescue import Prospect, pose_margin
from safemind.shield.recovery.shove import Shove
from safemind.shield.risk.adapter import nominal_kappa

MEMORY = {"bound": 1, "usual_bound": 1, "promised": 1, "worst_dip": 1, "rescue_kappa": 1}
"""`worst_dip` is how far under 1 the margin has been in this rescue. `rescue_kappa` is log(κ over its nominal one)."""

_SOONER_IF_SHOVED = 0.3
"""Added to `takeover_bound`. A shove that lasts uses up the margin faster than a stumble does."""
_SLIGHT_SHOVE = 0.625
_FULL_SHOVE = 1.667
"""From the first of these speeds to the second, the threshold rises to that for a shove. In units of `least_shove`."""
_HANDS_BACK = 0.22
_TAKES_OVER_AGAIN = 0.28
"""Both are distances under the usual bound of the policy's gait. The second is for a policy on probation."""
_FIRST_USUAL = 0.7
_USUAL_TIME = 1.0
"""[s]"""
_CALM_SHOVE = 0.25
"""The stepper also stays while the base moves this much faster than it is asked to [m/s]."""
_SMOOTHING = 0.015
"""The bound's time constant, against sensor noise [s]."""
_KAPPA_STEP = 0.2
_KAPPA_SPAN = math.log(1.5)


def switch(
    prospect: Prospect,
    shove: Shove,
    pose: Tensor,
    engaged: Tensor,
    on_probation: Tensor,
    past: Mapping[str, Tensor],
    settings: Mapping[str, Tensor],
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Whether the stepper is needed, whether it should stay if it has the legs, and the next tick's memory.

    `pose` is the margin as it is sensed now.
    """
    dt, risk, offset = settings["dt"], settings["risk"], past["rescue_kappa"] * settings["adaptation"]
    kappa = torch.minimum(nominal_kappa(risk) * offset.exp(), settings["max_kappa"])
    kappa = torch.where(settings["fixed_kappa"] > 0, settings["fixed_kappa"], kappa)
    change = (prospect.mean - kappa * prospect.sigma - past["bound"]) * (dt / _SMOOTHING).clamp(max=1)
    bound = torch.where(shove.settled, past["bound"] + change, _FIRST_USUAL)
    usual = past["usual_bound"] + (bound - past["usual_bound"]) * (~on_probation).to(dt.dtype) * (dt / _USUAL_TIME)
    usual = torch.where(shove.settled, usual, _FIRST_USUAL)

    shoved = ((shove.speed / settings["least_shove"] - _SLIGHT_SHOVE) / (_FULL_SHOVE - _SLIGHT_SHOVE)).clamp(0, 1)
    threshold = settings["takeover_bound"] + _SOONER_IF_SHOVED * shoved
    threshold = torch.where(on_probation, torch.maximum(threshold, usual - _TAKES_OVER_AGAIN), threshold)
    stays = (bound < torch.maximum(threshold, usual - _HANDS_BACK)) | (shove.excess > _CALM_SHOVE)

    just_ended = (~engaged & (past["worst_dip"] > 0)).to(dt.dtype)
    missed = (1 - past["worst_dip"] < past["promised"]).to(dt.dtype)
    memory = {
        "bound": bound,
        "usual_bound": usual,
        "promised": torch.where(engaged, past["promised"], bound),
        "worst_dip": torch.where(engaged, torch.maximum(past["worst_dip"], 1 - pose), 0.0),
        "rescue_kappa": (offset + _KAPPA_STEP * just_ended * (missed - risk)).clamp(-_KAPPA_SPAN, _KAPPA_SPAN),
    }
    return bound < threshold, stays, memory


def sensed_margin(trace: Trace, standing_height: float) -> Tensor:
    tilt = trace.normal[:, :2].abs().amax(1, keepdim=True)
    return pose_margin(tilt, trace.height[:, None] / standing_height)
