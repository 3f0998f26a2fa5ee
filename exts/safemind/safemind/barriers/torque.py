"""Each joint's torque stays within `max_torque` and its motor's rating. No other limit overrules it.

The bound is on the torque when the targets arrive. Most peaks come as a foot lands and its leg is stopped before the
filter can answer, so a landing leg must also keep the bound as if it had been stopped already. That allowance and κσ
are margins under the limit. They give way in distress, since a leg that is denied its load needs ever more.
The motor's torque-speed line is left to the motor: bounding the targets by it as well took torque from steps that
needed it, and added falls.

Above all that, and whatever is predicted, the targets never ask for more than the limit of the joints as sensed.
"""

import torch
from torch import Tensor

from safemind.barriers import Arrival, Bounds, Context, InputBarrier, InputConstraints, Strain
from safemind.common.linalg import between
from safemind.robots import Robot


class Torque(InputBarrier):
    name = "torque"
    size = 0
    priority = 4
    hinders_stepping = False
    per_joint = True
    usable = 0.97
    """Of the limit, for what is left of the error in the gains."""
    margin_cap = 0.05
    """As a share of the limit."""
    full_strain = 1 / 3
    """A stance leg that asks for this much more than it may have is fully strained. Likewise a share."""
    lifts_under = 0.9
    """Only a limit under this share of the rating is met with straighter legs and a slower command."""
    retreat = 2.0
    """Longer legs on a body that cannot rise only scuff, so distress counts this much against the strain."""

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.rated = self.constant(robot.effort_limits)

    def limit(self, context: Context) -> Tensor:
        """Each joint's, (12,) [N m]."""
        return torch.minimum(context.settings.max_torque, self.rated)

    def bounds(self, context: Context, arrival: Arrival, targets: Tensor) -> Bounds:
        limit, caution = self.limit(context), 1 - arrival.distress
        usable = self.usable * limit - caution * torch.minimum(arrival.torque_margin, self.margin_cap * limit)
        jolt = between(caution * arrival.landing_torque, -usable, usable)
        low, high = between(-usable - jolt, -usable, usable), between(usable - jolt, -usable, usable)

        is_tight = (limit < self.lifts_under * self.rated).to(limit.dtype)
        excess = ((arrival.torque(targets).abs() - usable) / limit * is_tight).relu()
        in_stance = (excess * arrival.standing).amax(1, keepdim=True)
        load = (in_stance / self.full_strain).clamp(max=1) - self.retreat * arrival.distress * in_stance.sign()
        speed = (excess.amax(1, keepdim=True) / self.full_strain).clamp(max=1)
        low, high = (between(arrival.targets(end), *arrival.sensed_range) for end in (low, high))
        return Bounds(low, high, Strain(load, speed))

    def forward(self, context: Context, arrival: Arrival, targets: Tensor) -> InputConstraints:
        return InputConstraints(h=1 - arrival.torque(targets).abs() / self.limit(context))
