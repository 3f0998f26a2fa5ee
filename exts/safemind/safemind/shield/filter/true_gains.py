"""The drives' true gains, from the torques that they report, or else from the weight that they carry.

A drive that is a tenth stronger than the shield was told breaks a limit that the model keeps. So for each joint,
least squares fits the reported torque to  a kp (target − q) − b kd q̇,  and the filter goes on with a kp and b kd.
A sample counts for nothing if the target has just jumped, the motor is saturated, or the report is far off or missing.
Where the torque is small, a dead or reversed report is not far off. So none counts while reports are under half.
Nor is a report in a smaller unit, as it passes through zero. So none counts after one that no motor can give.

The fit starts from what the motion shows: the factor by which the torques, as told, fall short of holding the body up.
A payload looks like weaker drives, so that factor is never taken as less than 1.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from safemind.common.linalg import Constants, between, dot, matvec
from safemind.dynamics import GRAVITY, State
from safemind.robots import Robot
from safemind.shield.filter.output import Trace

_SUMS = ("spring_spring", "spring_damper", "damper_damper", "spring_error", "damper_error")
_LARGEST_ERROR = 0.25
"""Of a gain, as a share."""
_PRIOR = 0.05
"""The weight of the gains as told: that of a few ticks at a tenth of the robot's torque."""
_MEMORY_TIME = 5.0
"""[s]"""
_NOISE = 0.03
"""Of a report, as a share of the robot's torque."""
_SHORTFALL_TIME, _LARGEST_SHORTFALL = 0.5, 0.01
"""[s], and a sum of squared shares of the robot's torque."""
_UNSATURATED = 0.9
"""Of what the motor can give."""
_IMPOSSIBLE = 1.5
"""Likewise."""
_LIFT_TIME, _LIFT_PRIOR = 2.0, 0.05
"""[s], and the share of that time for which the gains as told count."""
_DISTRUST = 100.0
"""What an impossible report adds to every joint's shortfall. It takes a few seconds to fade."""


class TrueGains(Constants):
    MEMORY = dict.fromkeys((*_SUMS, "shortfall"), 12) | {"upward_force": 2}
    """`upward_force` holds the means of the one that the motion needs and of the one that the gains as told give."""

    def __init__(self, robot: Robot) -> None:
        super().__init__()
        self.unit, self.weight = robot.spec.limits.max_torque, robot.mass * GRAVITY
        self.stall, self.free_speed = self.constant(robot.stall_torques), self.constant(robot.speed_limits)
        self.effort = self.constant(robot.effort_limits)

    @staticmethod
    def scales(memory: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """a and b, each (B, 12)."""
        ss, sd, dd, se, de = (memory[name] for name in _SUMS)
        needed, given = (memory["upward_force"] + _LIFT_PRIOR).split(1, dim=1)
        excess = _PRIOR * (needed / given.clamp(min=1e-3) - 1).clamp(0, _LARGEST_ERROR)
        ss, dd, se, de = ss + _PRIOR, dd + _PRIOR, se + excess, de + excess
        determinant = ss * dd - sd * sd
        a, b = (
            1 + (x / determinant).clamp(-_LARGEST_ERROR, _LARGEST_ERROR) for x in (dd * se - sd * de, ss * de - sd * se)
        )
        return a, b

    def forward(
        self,
        state: State,
        reported: Tensor,
        held: Tensor,
        trace: Trace,
        memory: Mapping[str, Tensor],
        settings: Mapping[str, Tensor],
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The torque that the drives give now, as reported or else as estimated [N m], and the next tick's memory.

        `held` are the drives' targets if the delay is a step shorter, right, or longer.
        """
        kp, (newer, targets, older) = settings["kp"], held.unbind(1)
        spring, damper = kp * (targets - state.joint_pos) / self.unit, -settings["kd"] * state.joint_vel / self.unit
        torque, error = (spring + damper) * self.unit, reported / self.unit - spring - damper
        pulls_back = state.joint_vel * (self.stall / self.free_speed)
        is_free = ((torque + pulls_back).abs() < _UNSATURATED * self.stall) & (
            torque.abs() < _UNSATURATED * self.effort
        )
        is_sound = is_free & (error.abs() < _NOISE + _LARGEST_ERROR * (spring.abs() + damper.abs()))
        jump = kp * (newer - older) / (self.unit * _NOISE)
        lack = torque * (torque / 2 - reported) / (self.unit**2 * (1 + jump * jump))
        lack = torch.where(is_free & (lack.abs() < 1), lack, 0.0)
        impossible = (reported.abs() > _IMPOSSIBLE * self.effort).to(kp.dtype).sum(1, keepdim=True)
        shortfall = (1 - settings["dt"] / _SHORTFALL_TIME) * memory["shortfall"] + lack + _DISTRUST * impossible
        is_sound = is_sound & (shortfall < _LARGEST_SHORTFALL)
        weight, error = is_sound.to(kp.dtype) / (1 + jump * jump), torch.where(is_sound, error, 0.0)
        products = spring * spring, spring * damper, damper * damper, spring * error, damper * error
        kept = 1 - settings["dt"] / _MEMORY_TIME
        sums = {name: kept * memory[name] + weight * product for name, product in zip(_SUMS, products, strict=True)}

        def limited(wanted: Tensor) -> Tensor:
            possible = between(wanted, -self.stall - pulls_back, self.stall - pulls_back)
            return between(possible, -self.effort, self.effort)

        a, b = self.scales(memory)
        is_reported = (reported.abs() < _IMPOSSIBLE * self.effort) & (shortfall < _LARGEST_SHORTFALL)
        realised = torch.where(is_reported, reported, limited((a * spring + b * damper) * self.unit))
        lift = self._lift(trace, limited(torque))
        lift = memory["upward_force"] + (lift - memory["upward_force"]) * (settings["dt"] / _LIFT_TIME)
        return realised, sums | {"shortfall": shortfall, "upward_force": lift}

    def _lift(self, trace: Trace, torque: Tensor) -> Tensor:
        """Both sides of the body's balance of upward forces, in multiples of its weight, (B, 2)."""
        levers = matvec(trace.inverse_leg_jacobians, trace.up[:, None]).flatten(1)
        needed = dot(trace.needed_force[:, :3], trace.up) - dot(trace.needed_force[:, 6:], levers)
        return torch.stack([needed, -dot(torque, levers)], dim=1) / self.weight
