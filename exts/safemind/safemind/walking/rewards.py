"""The reward, for each second. Lengths are relative to the robot, so one set of weights serves every size."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from safemind.model import GRAVITY
from safemind.walking.snapshot import Snapshot

FALL = -100.0
_HEIGHT = 0.92
_NEAR_LIMIT = 0.8
_NEAR_BARRIER = 0.15
SHIELD_WEIGHTS = {"correction": -0.2, "barriers": -0.25}
"""Of the length of the QP's change to the action, and of `shortfall`. They keep the policy from leaning on it."""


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
    return (now.torque / (now.robot.mass * GRAVITY * now.robot.standing_height)).square().sum(1)


def _limits(now: Snapshot) -> Tensor:
    """Each limit counts 0 up to 80 % of its range, and 1 where it is reached."""
    robot, limits, (low, high) = now.robot, now.robot.limits, now.shape.joint_ranges
    # A foot may move faster the higher it is, as in the landing barrier. That covers slips and scuffs alike.
    allowed = limits.max_slip_speed + 10 * math.sqrt(GRAVITY / robot.standing_height) * now.soles.clamp(min=0)
    gaps = (now.foot_pos[:, [0, 2, 0, 1]] - now.foot_pos[:, [1, 3, 2, 3]]).norm(dim=2)
    each = now.joint_pos.new_tensor
    used = [
        now.tilt.abs().amax(1) / math.sin(limits.max_tilt),
        (robot.standing_height - now.height) / (robot.standing_height - limits.min_height),
        1 + (each(limits.joint_margin) - torch.minimum(now.joint_pos - low, high - now.joint_pos)).amax(1),
        (now.joint_vel.abs() / each(limits.max_joint_speed)).amax(1),
        (now.torque.abs() / each(limits.max_torque)).amax(1),
        (now.foot_speed / allowed).amax(1),
        1.2 - 0.2 * gaps.amin(1) / limits.min_leg_distance,
    ]
    return ((torch.stack(used) - _NEAR_LIMIT) / (1 - _NEAR_LIMIT)).clamp(0, 2).sum(0)


TERMS: dict[str, tuple[float, Callable[[Snapshot], Tensor]]] = {
    "track_lin_vel": (2.0, lambda now: _tracking(now.lin_vel[:, :2] - now.command[:, :2], 0.5)),
    "track_lin_vel_fine": (0.75, lambda now: _tracking(now.lin_vel[:, :2] - now.command[:, :2], 0.2)),
    "track_yaw_rate": (1.0, lambda now: _tracking(now.ang_vel[:, 2:] - now.command[:, 2:], 0.5)),
    "foot_height": (1.5, _foot_height),
    "foot_contact": (0.5, lambda now: ((now.contact > 0) == (now.swing < 0.2)).float().mean(1)),
    "foot_slide": (-0.4, lambda now: (now.foot_speed * now.contact).sum(1)),
    "height": (-10.0, lambda now: (now.height / (_HEIGHT * now.robot.standing_height) - 1).square()),
    "tilt": (-8.0, lambda now: now.tilt.square().sum(1)),
    "bounce": (-1.0, lambda now: now.lin_vel[:, 2].square()),
    "sway": (-0.04, lambda now: now.ang_vel[:, :2].square().sum(1)),
    "hips": (-0.15, lambda now: (now.joint_pos - now.shape.default_joint_pos)[:, ::3].abs().sum(1)),
    "torque": (-0.4, _torque),
    "action_rate": (-0.01, lambda now: now.action_change.square().sum(1)),
    "edges": (-1.2, lambda now: now.on_edge.sum(1)),
    "limits": (-1.0, _limits),
}
"""Each term's weight and function."""
