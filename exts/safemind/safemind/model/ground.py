"""The local ground, as the feet have felt it. It needs no map and no absolute position."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import dot, matvec, norm, vecmat
from safemind.model.rigid_body import Motion
from safemind.model.state import State

_SLOPE_TIME = 0.15
_FORGET_TIME = 5.0
"""A foothold that is never touched again drifts to its foot, which bounds the error from integrating velocity [s]."""
_RIDGE = 1e-3
"""Keeps the plane fit level where the footholds lie on a line [m²]."""


class GroundMemory(NamedTuple):
    """`Ground`'s last two."""

    footholds: Annotated[Tensor, 12]
    slope: Annotated[Tensor, 2]


class Ground(NamedTuple):
    """The plane through the last four footholds."""

    normal: Tensor
    """(B, 3), base frame."""
    height: Tensor
    """Of the base over the plane, (B,)."""
    clearance: Tensor
    """Of each sole over its own last foothold, along the normal, (B, 4)."""
    footholds_w: Tensor
    """From the base, in the world's axes, (B, 4, 3)."""
    slope_w: Tensor
    """Rise per metre along the world's x and y, (B, 2)."""


def track_ground(
    state: State, motion: Motion, radius: float, past: GroundMemory, started: Tensor, dt: Tensor
) -> Ground:
    """Advance the last tick's footholds and slope. Where `started` is 0, the ground is level, at the lowest foot."""
    footholds_w, slope_w = past.footholds.reshape(-1, 4, 3), past.slope
    feet_w = motion.feet.position @ motion.rotation.transpose(1, 2)
    soles_w = torch.cat([feet_w[..., :2], feet_w[..., 2:] - radius], dim=2)
    lowest = soles_w[..., 2:].amin(1, keepdim=True) + torch.zeros_like(soles_w[..., 2:])
    carried = footholds_w - matvec(motion.rotation, state.base_lin_vel)[:, None] * dt
    carried = carried + (soles_w - carried) * (dt / _FORGET_TIME)
    carried = torch.where(started[..., None] > 0, carried, torch.cat([soles_w[..., :2], lowest], dim=2))
    footholds_w = torch.where(state.foot_contact[..., None] > 0, soles_w, carried)

    centre = footholds_w.mean(1)
    spread = footholds_w - centre[:, None]
    moments = spread.transpose(1, 2) @ spread
    xx, xy, xz, _, yy, yz = moments.flatten(1)[:, :6].unbind(1)
    xx, yy = xx + _RIDGE, yy + _RIDGE
    fitted = torch.stack([yy * xz - xy * yz, xx * yz - xy * xz], dim=1) / (xx * yy - xy * xy)[:, None]
    slope_w = slope_w + (fitted.clamp(-1, 1) - slope_w) * (dt / _SLOPE_TIME)

    normal_w = torch.cat([-slope_w, torch.ones_like(slope_w[:, :1])], dim=1)
    normal_w = normal_w / norm(normal_w)[:, None]
    clearance = matvec(soles_w - footholds_w, normal_w)
    return Ground(vecmat(normal_w, motion.rotation), -dot(centre, normal_w), clearance, footholds_w, slope_w)
