"""The sensors' noise level, from their own jitter. It never consults the model, so a wrong model cannot raise it."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from safemind.common import sensor_noise as noise
from safemind.model.state import State

_TIME = 0.3
"""[s]"""
_LARGEST = 8.0
"""Impacts jolt a few signals for a few ticks. This cap, in nominal noise levels, keeps them from passing for noise."""


class JitterMemory(NamedTuple):
    last_velocity: Annotated[Tensor, 18]
    last_change: Annotated[Tensor, 18]
    last_joint_pos: Annotated[Tensor, 12]
    jitter: Annotated[Tensor, 4]
    """Of the three velocities and the encoders, in multiples of the nominal sensors', less one."""

    def level(self) -> Tensor:
        """Logarithmic, and about 0 for the nominal sensors."""
        return (self.jitter + 1.2).log()


def track_jitter(past: JitterMemory, started: Tensor, state: State, dt: Tensor) -> JitterMemory:
    velocity = state.velocity()
    change = (velocity - past.last_velocity) * started
    linear, angular, joints = (change - past.last_change).abs().split([3, 3, 12], dim=1)
    slipped = (state.joint_pos - past.last_joint_pos - (state.joint_vel - change[:, 6:] / 2) * dt).abs()
    parts = [linear / noise.LIN_VEL / 2, angular / noise.ANG_VEL / 2, joints / noise.JOINT_VEL / 2]
    levels = [part.clamp(max=_LARGEST).mean(1, keepdim=True) for part in (*parts, slipped / noise.JOINT_POS)]
    jitter = past.jitter + started * (dt / _TIME) * (torch.cat(levels, dim=1) - 1 - past.jitter)
    return JitterMemory(velocity, change, state.joint_pos, jitter)
