"""Roll and pitch against the local ground:  h = 1 ∓ angle / max_tilt."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from safemind.barriers import Context, StateBarrier, StateRows
from safemind.common.linalg import cross, dot, norm

_NOISE = 0.003
"""Of an angle against the ground that the feet have felt [rad]."""
_LARGEST_MARGIN = 0.018
"""The body is slow, so later ticks can still undo a larger error [rad]."""
_LARGEST_SHARE = 0.6
"""Of the limit, so that the margins of the two sides never meet."""


class EulerRates(NamedTuple):
    """Z-Y-X Euler angles of the base against a plane, and their rates. Each is (B,)."""

    sin_roll: Tensor
    cos_roll: Tensor
    sin_pitch: Tensor
    cos_pitch: Tensor
    roll: Tensor
    pitch: Tensor
    yaw: Tensor


def euler_rates(normal: Tensor, ang_vel: Tensor) -> EulerRates:
    """The angles are singular with the nose straight up, so the cosine of the pitch has a floor."""
    cos_pitch = norm(normal[:, 1:]).clamp(min=0.1)
    sin_roll, cos_roll, sin_pitch = normal[:, 1] / cos_pitch, normal[:, 2] / cos_pitch, -normal[:, 0]
    x, y, z = ang_vel.unbind(1)
    yaw = (sin_roll * y + cos_roll * z) / cos_pitch
    return EulerRates(sin_roll, cos_roll, sin_pitch, cos_pitch, x + sin_pitch * yaw, cos_roll * y - sin_roll * z, yaw)


def level_axes(up: Tensor) -> tuple[Tensor, Tensor]:
    """The level unit vectors along the robot's heading and to its left, base frame."""
    left = (
        torch.stack([torch.zeros_like(up[:, 0]), up[:, 2], -up[:, 1]], dim=1) / norm(up[:, 1:]).clamp(min=0.1)[:, None]
    )
    return cross(left, up), left


def _both_sides(context: Context, angle: Tensor, axis: Tensor, drift: Tensor) -> StateRows:
    """For an angle whose rate is `axis` · ω."""
    side = torch.cat([-1 / context.settings.max_tilt, 1 / context.settings.max_tilt])
    rate = dot(axis, context.state.base_ang_vel)
    jacobian = side[:, None] * pad(axis, (3, 12))[:, None]
    return StateRows(
        h=1 + side * angle[:, None],
        jacobian=jacobian,
        drift=side * drift[:, None],
        rate=side * rate[:, None],
        noise=_NOISE * side.abs(),
        largest_margin=(_LARGEST_MARGIN * context.cap_scale() * side.abs()).clamp(max=_LARGEST_SHARE),
    )


class Roll(StateBarrier):
    name = "roll"
    size = 2
    alpha = 40.0
    softness = 0.02
    hinders_stepping = False

    def forward(self, context: Context) -> StateRows:
        e = euler_rates(context.ground.normal, context.state.base_ang_vel)
        tangent = e.sin_pitch / e.cos_pitch
        axis = torch.stack([torch.ones_like(tangent), tangent * e.sin_roll, tangent * e.cos_roll], dim=1)
        angle = 2 * (e.sin_roll / (1 + e.cos_roll).clamp(min=1e-6)).atan()
        return _both_sides(context, angle, axis, e.pitch * (e.yaw / e.cos_pitch + tangent * e.roll))


class Pitch(StateBarrier):
    name = "pitch"
    size = 2
    alpha = 40.0
    softness = 0.02
    hinders_stepping = False

    def forward(self, context: Context) -> StateRows:
        e = euler_rates(context.ground.normal, context.state.base_ang_vel)
        axis = torch.stack([torch.zeros_like(e.roll), e.cos_roll, -e.sin_roll], dim=1)
        return _both_sides(context, (e.sin_pitch / e.cos_pitch).atan(), axis, -e.roll * e.yaw * e.cos_pitch)
