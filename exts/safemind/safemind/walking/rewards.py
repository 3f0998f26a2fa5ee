"""The reward, for each second. Lengths are relative to the robot, so one set of weights serves every size."""

from collections.abc import Callable

import torch
from torch import Tensor

from safemind.model import GRAVITY
from safemind.walking.snapshot import Snapshot

FALL = -100.0
_HEIGHT = 0.92
_NEAR_LIMIT = 0.8
_NEAR_BARRIER = 0.15
_BREACH = (0.95, 1.15)
_CRAWL = 0.25
"""[m/s]"""
SHIELD_WEIGHTS = {"correction": -0.2, "barriers": -0.25, "backup": -2.0}
"""Of the length of the QP's change to the action, of `shortfall`, and of the backup policy's share of the time.

They keep the policy from leaning on the shield."""


def shortfall(margins: Tensor) -> Tensor:
    """How far the barriers are into, and past, the last part of their range."""
    return ((1 - margins / _NEAR_BARRIER).clamp(0, 1) + (-margins).clamp(0, 1)).sum(1)


def _tracking(error: Tensor, width: float) -> Tensor:
    return (-error.square().sum(1) / width**2).exp()


def _foot_height(now: Snapshot) -> Tensor:
    """1 when the feet follow the trot's profile, raised by any step that is in their way."""
    wanted = now.swing * now.robot.spec.swing_height + (2 * now.swing).clamp(max=1) * now.step_up
    return _tracking(now.soles - wanted, now.robot.spec.swing_height)


def _torque(now: Snapshot) -> Tensor:
    return (now.torques / (now.robot.mass * GRAVITY * now.robot.standing_height)).square().sum(2).mean(1)


def _transport(now: Snapshot) -> Tensor:
    """The cost of transport at the commanded speed, so that neither dawdling nor hurrying lowers the divisor."""
    speed = now.command[:, :2].norm(dim=1) + now.robot.standing_height * now.command[:, 2].abs()
    return now.power.mean(1) / (now.robot.mass * GRAVITY * (speed + _CRAWL))


def _nearness(usage: Tensor) -> Tensor:
    """Each limit counts 0 up to 80 % of its range, and 1 where it is reached."""
    return ((usage - _NEAR_LIMIT) / (1 - _NEAR_LIMIT)).clamp(0, 2).sum(1)


def breach(now: Snapshot) -> Tensor:
    """From 0, just short of the nearest limit, to 1, well past it.

    The feet's limits are left to the reward. Feet slip at every brisk stride, so to end there slows the gait.
    """
    start, end = _BREACH
    return ((now.usage.amax(1) - start) / (end - start)).clamp(0, 1)


TERMS: dict[str, tuple[float, Callable[[Snapshot], Tensor]]] = {
    "track_lin_vel": (2.0, lambda now: _tracking(now.lin_vel[:, :2] - now.command[:, :2], 0.5)),
    "track_lin_vel_fine": (0.75, lambda now: _tracking(now.lin_vel[:, :2] - now.command[:, :2], 0.2)),
    "miss_lin_vel": (-4.0, lambda now: (now.lin_vel[:, :2] - now.command[:, :2]).norm(dim=1)),
    "alive": (2.0, lambda now: torch.ones_like(now.cycles)),
    "track_yaw_rate": (1.0, lambda now: _tracking(now.ang_vel[:, 2:] - now.command[:, 2:], 0.5)),
    "foot_height": (2.2, _foot_height),
    "foot_contact": (0.5, lambda now: ((now.contact > 0) == (now.swing < 0.2)).float().mean(1)),
    "foot_slide": (-0.6, lambda now: (now.foot_speed * now.contact).sum(1)),
    "height": (-45.0, lambda now: (now.height / (_HEIGHT * now.robot.standing_height) - 1).square()),
    "tilt": (-8.0, lambda now: now.tilt.square().sum(1)),
    "bounce": (-1.0, lambda now: now.lin_vel[:, 2].square()),
    "sway": (-0.04, lambda now: now.ang_vel[:, :2].square().sum(1)),
    "hips": (-0.15, lambda now: (now.joint_pos - now.shape.default_joint_pos)[:, ::3].abs().sum(1)),
    "torque": (-0.4, _torque),
    "transport": (-0.25, _transport),
    "action_rate": (-0.01, lambda now: now.action_change.square().sum(1)),
    "edges": (-2.0, lambda now: now.on_edge.sum(1)),
    "limits": (-0.5, lambda now: _nearness(now.usage)),
    "foot_limits": (-1.5, lambda now: _nearness(now.foot_usage)),
}
"""Each term's weight and function."""
