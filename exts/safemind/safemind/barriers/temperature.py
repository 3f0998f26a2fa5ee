"""Each motor's temperature stays under `max_temperature`.

As a motor's forecast nears the limit, the command falls, and then its torque is derated. Most heat comes from carrying
the body, so the derating has a floor. Straighter legs would spare a knee, but held for minutes they toppled robots.
"""

import torch
from torch import Tensor

from safemind.barriers import Arrival, Bounds, Context, InputBarrier, InputConstraints, Strain
from safemind.common.linalg import between
from safemind.model.actuators import target_range
from safemind.robots import Robot

_UNIT = 50.0
"""Of h [K]."""
_FREE = 100.0
"""In ratings."""


class Temperature(InputBarrier):
    name = "temperature"
    size = 0
    priority = 3
    hinders_stepping = False
    per_joint = True
    floor = 0.6
    """Of the rating."""
    slows_from = 5.0
    derates_from = 4.0
    """How far the forecast is under the limit [K]."""

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.rated = self.constant(robot.effort_limits)

    def bounds(self, context: Context, arrival: Arrival, targets: Tensor) -> Bounds:
        room = context.settings.max_temperature - arrival.temperatures.forecast
        share = self.floor + (1 - self.floor) * (room / self.derates_from).relu()
        torque = self.rated * torch.where(share < 1, share, _FREE)
        speed = (1 - room.amin(1, keepdim=True) / self.slows_from).clamp(0, 1)
        sensed_range = target_range(context.state, arrival.kp, context.settings.kd, torque)
        low, high = (between(arrival.targets(end), *sensed_range) for end in (-torque, torque))
        return Bounds(low, high, Strain(torch.zeros_like(speed), speed))

    def forward(self, context: Context, arrival: Arrival, targets: Tensor) -> InputConstraints:
        return InputConstraints(h=((context.settings.max_temperature - arrival.temperatures.now) / _UNIT).clamp(max=1))
