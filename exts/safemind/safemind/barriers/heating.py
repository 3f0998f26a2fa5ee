"""Each motor's RMS torque stays under `max_rms_torque`.

Its heat θ follows  θ̇ = (τ² − θ) / `heating_time`.  With h = limit² − θ, the barrier condition  ḣ ≥ −α h  is a bound on
the torque,  τ² ≤ θ + α `heating_time` (limit² − θ),  which closes smoothly as the motor warms. Most heat comes from
carrying the body, so the bound has a floor, and the rest is left to straighter legs and then to a slower command.
"""

import torch
from torch import Tensor

from safemind.barriers.base import Arrival, Bounds, Context, InputBarrier, InputRows, Strain

_ALPHA = 5.0
"""[1/s]"""
_USABLE = 0.97
"""Of the limit. The heat is reckoned from the gains, and not measured."""
_FLOOR = 2.0
"""Of τ², against limit². A leg that works for half of each stride just keeps the limit at this."""
_STANCE_EXTRA = 1.0
_DISTRESS_EXTRA = 2.0
"""Both are added to the floor."""
_RISES_FROM = 0.55
_SLOWS_FROM = 0.9
"""The hottest motor's θ against limit²."""
_FULL_STRAIN = 0.5
"""This much more of it is full strain."""


class Heating(InputBarrier):
    name = "heating"
    size = 0
    priority = 3
    hinders_stepping = False

    def bounds(self, context: Context, arrival: Arrival, targets: Tensor) -> Bounds:
        usable = _USABLE * context.limits["max_rms_torque"]
        warmth = arrival.heat / usable.square()
        derated = warmth + _ALPHA * context.limits["heating_time"] * (1 - warmth)
        floor = _FLOOR + _STANCE_EXTRA * arrival.standing + _DISTRESS_EXTRA * arrival.distress
        torque, hottest = usable * torch.maximum(derated, floor).sqrt(), warmth.amax(1, keepdim=True)
        strain = Strain(*(((hottest - start) / _FULL_STRAIN).clamp(0, 1) for start in (_RISES_FROM, _SLOWS_FROM)))
        return Bounds(arrival.targets(-torque), arrival.targets(torque), strain)

    def forward(self, context: Context, arrival: Arrival, targets: Tensor) -> InputRows:
        return InputRows(h=1 - (arrival.heat + 1e-12).sqrt() / context.limits["max_rms_torque"])
