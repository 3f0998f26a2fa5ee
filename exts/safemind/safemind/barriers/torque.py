"""Each joint's torque stays within `max_torque` and its motor's rating. No other limit overrules it.

The bound is on the torque when the targets arrive. Most peaks come as a foot lands and its leg is stopped before the
filter can answer, so a landing leg must also keep the bound as if it had been stopped already. That allowance and κσ
are margins under the limit. They give way in distress, since a leg that is denied its load needs ever more.
The motor's torque-speed line is left to the motor: bounding the targets by it as well took torque from steps that
needed it, and added falls.

Above all that, and whatever is predicted, the targets never ask for more than the limit of the joints as sensed.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from safemind.barriers.base import Arrival, Bounds, Context, InputBarrier, InputRows, Strain
from safemind.common.linalg import between
from safemind.dynamics import State
from safemind.robots import Robot

_USABLE = 0.97
"""Of the limit, for what is left of the error in the gains."""
_LARGEST_MARGIN = 0.05
"""As a share of the limit."""
_FULL_STRAIN = 1 / 3
"""A stance leg that asks for this much more than it may have is fully strained. Likewise a share."""
_LIFTS_UNDER = 0.9
"""Only a limit under this share of the robot's own is met with straighter legs. That one is for peaks, not for load."""
_RETREAT = 2.0
"""Longer legs on a body that cannot rise only scuff, so distress counts this much against the strain."""


def sensed_range(state: State, settings: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The targets that ask for no more than `max_torque` of the joints as they are now, by the gains as told."""
    idle = state.joint_pos + settings["told_kd"] * state.joint_vel / settings["told_kp"]
    reach = settings["joint_max_torque"] / settings["told_kp"]
    return idle - reach, idle + reach


class Torque(InputBarrier):
    name = "torque"
    size = 0
    priority = 4
    hinders_stepping = False

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.own_limit = robot.spec.limits.max_torque

    def bounds(self, context: Context, arrival: Arrival, targets: Tensor) -> Bounds:
        limit, caution = context.limits["joint_max_torque"], 1 - arrival.distress
        usable = _USABLE * limit - caution * torch.minimum(arrival.torque_margin, _LARGEST_MARGIN * limit)
        jolt = between(caution * arrival.landing_torque, -usable, usable)
        low, high = between(-usable - jolt, -usable, usable), between(usable - jolt, -usable, usable)

        excess = ((arrival.torque(targets).abs() - usable) / limit * arrival.standing).amax(1, keepdim=True)
        load = (excess / _FULL_STRAIN).clamp(0, 1) - _RETREAT * arrival.distress * (excess > 0).to(excess.dtype)
        load = load * (context.limits["max_torque"] < _LIFTS_UNDER * self.own_limit).to(load.dtype)
        now = sensed_range(context.state, context.limits)
        low, high = (between(arrival.targets(end), *now) for end in (low, high))
        return Bounds(low, high, Strain(load, torch.zeros_like(load)))

    def forward(self, context: Context, arrival: Arrival, targets: Tensor) -> InputRows:
        return InputRows(h=1 - arrival.torque(targets).abs() / context.limits["joint_max_torque"])
