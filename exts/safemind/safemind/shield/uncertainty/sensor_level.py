"""How noisy the sensors are, from their own jitter. It never consults the model, so a wrong model cannot raise it."""

from collections.abc import Mapping

import torch
from torch import Tensor

from safemind.common import sensor_noise as noise
from safemind.dynamics import State

JITTER_MEMORY = {"last_velocity": 18, "last_change": 18, "last_joint_pos": 12, "jitter": 4}
_TIME = 0.3
_LARGEST = 8.0


def sensor_level(memory: Mapping[str, Tensor]) -> Tensor:
    """For the three velocities and the encoders: about 0 for the nominal sensors, and the logarithm of the rest."""
    return (memory["jitter"] + 1.2).log()


def track_jitter(memory: Mapping[str, Tensor], state: State, dt: Tensor) -> dict[str, Tensor]:
    """The next tick's part of the memory. `jitter` is in multiples of the nominal sensors', less one."""
    started, velocity = memory["started"], state.velocity()
    change = (velocity - memory["last_velocity"]) * started
    linear, angular, joints = (change - memory["last_change"]).abs().split([3, 3, 12], dim=1)
    slipped = (state.joint_pos - memory["last_joint_pos"] - (state.joint_vel - change[:, 6:] / 2) * dt).abs()
    # Impacts jolt a few signals for a few ticks. The cap keeps them from passing for noise.
    parts = [linear / noise.LIN_VEL / 2, angular / noise.ANG_VEL / 2, joints / noise.JOINT_VEL / 2]
    levels = [part.clamp(max=_LARGEST).mean(1, keepdim=True) for part in (*parts, slipped / noise.JOINT_POS)]
    return {
        "last_velocity": velocity,
        "last_change": change,
        "last_joint_pos": state.joint_pos,
        "jitter": memory["jitter"] + started * (dt / _TIME) * (torch.cat(levels, dim=1) - 1 - memory["jitter"]),
    }
