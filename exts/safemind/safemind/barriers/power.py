"""The sum of |torque × speed| stays under `max_power`.

The nearest torques that keep it are each lower by a common price times their joint's speed. That takes the power from
the fast swing legs, and leaves the slow stance legs their load. A stance joint that yields under the body is never cut,
since it would only yield faster.
"""

import torch
from torch import Tensor

from safemind.barriers.base import Arrival, Bounds, Context, InputBarrier, InputRows, Strain

_LARGEST_MARGIN = 0.15
"""As a share of the limit."""
_MARGIN_SHARE = 0.5
"""Of κσ. The speed's error and the torque's, which the damping makes of it, partly cancel in their product."""
_BRAKING_PRICE = 0.5
"""For a swing joint that brakes, against one that drives."""
_KEPT = 0.2
"""No joint is left with less than this share of its torque."""
_HASTE = 0.05
"""The strain for each limit's worth of power that the policy asks for too much."""
_LEAST_SPEED = 0.05
"""[rad/s]"""
_NEWTON_STEPS = 4


class Power(InputBarrier):
    name = "power"
    size = 0
    priority = 2
    hinders_stepping = False

    def bounds(self, context: Context, arrival: Arrival, targets: Tensor) -> Bounds:
        limit, torque = context.limits["max_power"], arrival.torque(targets)
        size, speed = torque.abs(), arrival.next_vel.abs() + _LEAST_SPEED
        variance = _total((arrival.torque_margin * speed).square() + (arrival.speed_margin * size).square())
        usable = limit - torch.minimum(_MARGIN_SHARE * (variance + 1e-12).sqrt(), _LARGEST_MARGIN * limit)
        excess = _total(size * speed) - usable

        driving = (torque * arrival.next_vel > 0).to(size.dtype)
        cut_per_price = speed * (driving + (1 - driving) * (1 - arrival.standing) * _BRAKING_PRICE)
        cut = _cuts(excess, speed, cut_per_price, (1 - _KEPT) * size)
        allowed = size - cut + (-excess).relu() / _total(speed)
        strain = Strain(torch.zeros_like(excess), _HASTE * (excess / limit).clamp(0, 1))
        return Bounds(arrival.targets(-allowed), arrival.targets(allowed), strain)

    def forward(self, context: Context, arrival: Arrival, targets: Tensor) -> InputRows:
        return InputRows(h=1 - _total((arrival.torque(targets) * arrival.next_vel).abs()) / context.limits["max_power"])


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
