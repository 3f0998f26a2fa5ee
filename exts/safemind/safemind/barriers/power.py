"""The sum of |torque × speed| stays under `max_power`.

The nearest torques that keep it are each lower by a common price times their joint's speed. That takes the power from
the fast swing legs, and leaves the slow stance legs their load. A stance joint that yields under the body is never cut,
since it would only yield faster.
"""

import torch
from torch import Tensor

from safemind.barriers import Arrival, Bounds, Context, InputBarrier, InputConstraints, Strain
from safemind.common.tracing import skippable
from safemind.robots import Robot
from safemind.settings import default_power

_NEWTON_STEPS = 4


class Power(InputBarrier):
    name = "power"
    size = 0
    priority = 2
    hinders_stepping = False
    margin_cap = 0.15
    """As a share of the limit."""
    margin_share = 0.5
    """Of κσ. The speed's error and the torque's, which the damping makes of it, partly cancel in their product."""
    braking_price = 0.5
    """For a swing joint that brakes, against one that drives."""
    kept = 0.2
    """No joint is left with less than this share of its torque."""
    least_speed = 0.05
    """[rad/s]"""

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.default = self.constant([default_power(robot.mass)])
        """That limit is for peaks, and does not slow the command."""

    def bounds(self, context: Context, arrival: Arrival, targets: Tensor) -> Bounds:
        limit, torque = context.settings.max_power, arrival.torque(targets)
        size, speed = torque.abs(), arrival.next_vel.abs() + self.least_speed
        variance = _total((arrival.torque_margin * speed).square() + (arrival.speed_margin * size).square())
        usable = limit - torch.minimum(self.margin_share * (variance + 1e-12).sqrt(), self.margin_cap * limit)
        excess = _total(size * speed) - usable

        driving = (torque * arrival.next_vel > 0).to(size.dtype)
        cut_per_price = speed * (driving + (1 - driving) * (1 - arrival.standing) * self.braking_price)
        (cut,) = skippable(excess > 0, [_cuts(excess, speed, cut_per_price, (1 - self.kept) * size)])
        allowed = size - cut + (-excess).relu() / _total(speed)
        strain = Strain(torch.zeros_like(excess), (excess / limit).clamp(0, 1) * (limit < self.default).to(size.dtype))
        return Bounds(arrival.targets(-allowed), arrival.targets(allowed), strain)

    def forward(self, context: Context, arrival: Arrival, targets: Tensor) -> InputConstraints:
        return InputConstraints(
            h=1 - _total((arrival.torque(targets) * arrival.next_vel).abs()) / context.settings.max_power
        )


def _cuts(excess: Tensor, speed: Tensor, cut_per_price: Tensor, largest: Tensor) -> Tensor:
    """Those that save `excess`. The saving is concave in the price, so Newton's steps rise to it from below."""
    price, cut = torch.zeros_like(excess), torch.zeros_like(speed)
    for _ in range(_NEWTON_STEPS):
        slope = _total(cut_per_price * speed * (cut < largest).to(speed.dtype))
        price = price + (excess - _total(cut * speed)).relu() / (slope + 1e-3)
        cut = torch.minimum(price * cut_per_price, largest)
    return cut


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)
