"""Each joint's speed:  h = 1 − (speed / max_joint_speed)².

A light leg on a stiff actuator reaches its top speed sooner than any constraint's horizon, so a swing leg's targets are
also bounded. A target may either move no faster than the limit, or lead its joint by no more than the damping absorbs
at that speed and the leg's inertia takes to get there. A stance leg needs its lead for the load, and has only the
constraint.
"""

import numpy as np
import torch
from torch import Tensor

from safemind.barriers import Arrival, Bounds, Context, StateBarrier, StateRows, Strain
from safemind.robots import Robot

_FREE = 100.0
"""[rad]"""


class JointSpeed(StateBarrier):
    name = "joint_speed"
    size = 12
    order = 1
    alpha = 80.0
    softness = 0.005
    hinders_stepping = False
    per_joint = True
    largest_margin = 0.4
    priority = 1
    by_default = False
    usable = 0.8
    """Of the limit, for the bounds. An actuator with little damping overshoots."""
    run_up = 0.02
    """The lead may bring a joint to that speed in this long [s]."""
    full_strain = 1 / 3
    """A joint that is headed for this much more than its usable speed is fully strained. A share of the limit."""

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.joints = self.constant(np.eye(18)[6:])

    def forward(self, context: Context) -> StateRows:
        limit = context.settings.max_joint_speed
        share = context.state.joint_vel / limit
        return StateRows(
            h=1 - share * share,
            jacobian=(-2 * share / limit)[..., None] * self.joints,
            drift=torch.zeros_like(share),
            curvature=(-2 / (limit * limit))[..., None] * self.joints,
        )

    def bounds(self, context: Context, arrival: Arrival, targets: Tensor) -> Bounds:
        settings, inertia = context.settings, (context.motion.mass_matrix[:, 6:] * self.joints).sum(2)
        speed = self.usable * settings.max_joint_speed

        def lead(vel: Tensor) -> Tensor:
            torque = settings.kd * speed + inertia * (speed - vel).relu() / self.run_up
            return torque / settings.kp + _FREE * arrival.standing

        low = torch.minimum(arrival.last_targets - speed * settings.dt, arrival.joint_pos - lead(-arrival.joint_vel))
        high = torch.maximum(arrival.last_targets + speed * settings.dt, arrival.joint_pos + lead(arrival.joint_vel))
        excess = (arrival.next_vel.abs() / settings.max_joint_speed - self.usable).amax(1, keepdim=True)
        return Bounds(low, high, Strain(torch.zeros_like(excess), (excess / self.full_strain).clamp(0, 1)))
