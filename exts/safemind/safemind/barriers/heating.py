"""Each motor's RMS torque stays under `max_rms_torque`.

Its heat θ follows  θ̇ = (τ² − θ) / `heating_time`.  With h = limit² − θ, the barrier condition  ḣ ≥ −α h  is a bound on
the torque,  τ² ≤ θ + α `heating_time` (limit² − θ),  which closes smoothly as the motor warms. Most heat comes from
carrying the body, so the bound has a floor, and the rest is left to straighter legs and then to a slower command.
"""

import torch
from torch import Tensor

from safemind.barriers import Arrival, Bounds, Context, InputBarrier, InputConstraints, Strain


class Heating(InputBarrier):
    name = "heating"
    size = 0
    priority = 3
    hinders_stepping = False
    per_joint = True
    alpha = 5.0
    """[1/s]"""
    usable = 0.97
    """Of the limit. The heat is reckoned from the gains, and not measured."""
    floor = 2.0
    """Of τ², against limit². A leg that works for half of each stride just keeps the limit at this."""
    stance_extra = 3.0
    distress_extra = 2.0
    """Both are added to the floor. Cutting a stance leg harder added falls, and cooled nothing."""
    rises_from = 0.55
    slows_from = 0.9
    """The hottest motor's θ against limit²."""
    full_strain = 0.5
    """This much more of it is full strain on the speed, and half as much on the load."""

    def bounds(self, context: Context, arrival: Arrival, targets: Tensor) -> Bounds:
        usable = self.usable * context.settings.max_rms_torque
        warmth = arrival.heat / usable.square()
        derated = warmth + self.alpha * context.settings.heating_time * (1 - warmth)
        floor = self.floor + self.stance_extra * arrival.standing + self.distress_extra * arrival.distress
        torque, hottest = usable * torch.maximum(derated, floor).sqrt(), warmth.amax(1, keepdim=True)
        load = (2 * (hottest - self.rises_from) / self.full_strain).clamp(0, 1)
        speed = ((hottest - self.slows_from) / self.full_strain).clamp(0, 1)
        return Bounds(arrival.targets(-torque), arrival.targets(torque), Strain(load, speed))

    def forward(self, context: Context, arrival: Arrival, targets: Tensor) -> InputConstraints:
        return InputConstraints(h=1 - (arrival.heat + 1e-12).sqrt() / context.settings.max_rms_torque)
