"""Estimates the actuators' true PD gains, from the torques that they report, or else from the weight that they carry.

An actuator that is a tenth stronger than the shield was told breaks a limit that the model keeps. So for each joint,
least squares fits the reported torque to  a kp (target − q) − b kd q̇,  and the filter goes on with a kp and b kd.
A sample counts for nothing if the target has just jumped, the motor is saturated, or the report is far off or missing.
Where the torque is small, a dead or reversed report is not far off. So none counts while reports are under half.
Nor is a report in a smaller unit, as it passes through zero. So none counts after one that no motor can give.

The prior is the factor by which the torques, as told, fall short of holding the body up. A payload looks like weaker
actuators, so that factor is never taken as less than 1.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import Constants, between, dot, matvec
from safemind.model.rigid_body import GRAVITY
from safemind.model.state import State
from safemind.robots import Robot
from safemind.settings import Parameters

_DISTRUST = 100.0
"""What an impossible report adds to every joint's shortfall. It takes a few seconds to fade."""


@dataclass(frozen=True)
class GainEstimatorCfg:
    """Torques are shares of the robot's `torque_scale`, and times are in seconds."""

    largest_error: float = 0.25
    """Of a gain, as a share."""
    prior_weight: float = 0.05
    """That of a few ticks at a tenth of the robot's torque."""
    memory_time: float = 5.0
    noise: float = 0.03
    """Of a report."""
    shortfall_time: float = 0.5
    largest_shortfall: float = 0.01
    unsaturated: float = 0.9
    impossible: float = 1.5
    """Both are shares of what the motor can give."""
    lift_time: float = 2.0
    lift_prior: float = 0.05
    """The share of `lift_time` for which the gains as told count."""


class GainMemory(NamedTuple):
    sums: Annotated[Tensor, 5 * 12]
    """Of the normal equations: spring², spring × damper, damper², spring × error and damper × error."""
    shortfall: Annotated[Tensor, 12]
    """How far the reports have lately been under half of the PD torque."""
    upward_force: Annotated[Tensor, 2]
    """The means of what the motion needs and of what the gains as told give, in multiples of the weight."""


class GainEstimator(Constants):
    def __init__(self, robot: Robot, cfg: GainEstimatorCfg) -> None:
        super().__init__()
        self.cfg, self.unit, self.weight = cfg, robot.torque_scale, robot.mass * GRAVITY
        self.stall, self.free_speed = self.constant(robot.stall_torques), self.constant(robot.speed_limits)
        self.effort = self.constant(robot.effort_limits)

    def scales(self, past: GainMemory) -> tuple[Tensor, Tensor]:
        """a and b, each (B, 12)."""
        prior, largest, (ss, sd, dd, se, de) = self.cfg.prior_weight, self.cfg.largest_error, past.sums.split(12, dim=1)
        needed, given = (past.upward_force + self.cfg.lift_prior).split(1, dim=1)
        excess = prior * (needed / given.clamp(min=1e-3) - 1).clamp(0, largest)
        ss, dd, se, de = ss + prior, dd + prior, se + excess, de + excess
        determinant = ss * dd - sd * sd
        a, b = (1 + (x / determinant).clamp(-largest, largest) for x in (dd * se - sd * de, ss * de - sd * se))
        return a, b

    def forward(
        self,
        state: State,
        reported: Tensor,
        held: Tensor,
        needed_force: Tensor,
        up: Tensor,
        inverse_leg_jacobians: Tensor,
        past: GainMemory,
        settings: Parameters,
    ) -> tuple[Tensor, GainMemory]:
        """The torque that the actuators give now, as reported or else as estimated, (B, 12) [N m].

        `held` is `ActuatorModel.held`, and `needed_force` is M ν̇ + bias over the last tick, (B, 18).
        """
        cfg, (kp, kd, dt), (newer, targets, older) = self.cfg, settings[:3], held.unbind(1)
        spring, damper = kp * (targets - state.joint_pos) / self.unit, -kd * state.joint_vel / self.unit
        torque, error = (spring + damper) * self.unit, reported / self.unit - spring - damper
        back_emf = state.joint_vel * (self.stall / self.free_speed)
        is_free = (torque + back_emf).abs() < cfg.unsaturated * self.stall
        is_free = is_free & (torque.abs() < cfg.unsaturated * self.effort)
        jump = kp * (newer - older) / (self.unit * cfg.noise)
        lack = torque * (torque / 2 - reported) / (self.unit**2 * (1 + jump * jump))
        lack = torch.where(is_free & (lack.abs() < 1), lack, 0.0)
        impossible = (reported.abs() > cfg.impossible * self.effort).to(kp.dtype).sum(1, keepdim=True)
        shortfall = (1 - dt / cfg.shortfall_time) * past.shortfall + lack + _DISTRUST * impossible
        is_reported = (reported.abs() < cfg.impossible * self.effort) & (shortfall < cfg.largest_shortfall)
        is_sound = is_free & is_reported & (error.abs() < cfg.noise + cfg.largest_error * (spring.abs() + damper.abs()))
        weight, error = is_sound.to(kp.dtype) / (1 + jump * jump), torch.where(is_sound, error, 0.0)
        products = spring * spring, spring * damper, damper * damper, spring * error, damper * error
        sums = (1 - dt / cfg.memory_time) * past.sums + torch.cat([weight * product for product in products], dim=1)

        def saturated(wanted: Tensor) -> Tensor:
            return between(between(wanted, -self.stall - back_emf, self.stall - back_emf), -self.effort, self.effort)

        a, b = self.scales(past)
        realised = torch.where(is_reported, reported, saturated((a * spring + b * damper) * self.unit))
        levers = matvec(inverse_leg_jacobians, up[:, None]).flatten(1)
        needed = dot(needed_force[:, :3], up) - dot(needed_force[:, 6:], levers)
        lift = torch.stack([needed, -dot(saturated(torque), levers)], dim=1) / self.weight
        lift = past.upward_force + (lift - past.upward_force) * (dt / cfg.lift_time)
        return realised, GainMemory(sums, shortfall, lift * (1 - settings.stand_aside))
