"""Bounds that keep the motors from driving a joint into its mechanical stop. They come last, after the filter.

A policy with soft gains carries the robot by aiming past the stops, so a plain clamp would weaken its legs. Instead the
pull towards a stop fades to nothing as the joint nears it.
"""

import math

import torch
from torch import Tensor

from safemind.model import State
from safemind.model.actuators import target_range

_LOOK_AHEAD = 0.03
"""A target takes up to this long to act [s]."""
_CLEARANCE = 0.02
"""[rad]"""
_OVERREACH = 4.0
"""A target may lie past a stop by this many times the joint's own distance from it."""
_FALLING = 0.4
"""Beyond this tilt, none may [rad]."""


def stop_bounds(state: State, stops: Tensor, kp: Tensor, kd: Tensor, max_torque: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest targets, (B, 12), from the (12, 2) `stops` [rad]. They give way to `max_torque`."""
    (low, high), now, ahead = stops.unbind(1), state.joint_pos, state.joint_pos + _LOOK_AHEAD * state.joint_vel
    overreach = _OVERREACH * (state.rotation()[:, 2, 2:] > math.cos(_FALLING)).to(now.dtype)
    least, most = target_range(state, kp, kd, max_torque)
    return (
        torch.minimum(low - overreach * (torch.minimum(now, ahead) - low - _CLEARANCE).relu(), most),
        torch.maximum(high + overreach * (high - torch.maximum(now, ahead) - _CLEARANCE).relu(), least),
    )
