"""The slow answer to a limit that keeps binding: another posture, and a slower command.

The QP sees 40 ms ahead, so against a policy that always walks too low or too tilted it would fight at every tick, and
the swing legs would land short. So what its rows ask for is also integrated into an offset of all four legs' targets.
Straighter legs carry the body with less torque, so the same offset rises while torque or heat is short. Each part
fades to exactly zero when it is no longer asked for.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from safemind.barriers import Context, Strain
from safemind.common.linalg import Constants, faded
from safemind.dynamics import Points, resting_feet
from safemind.dynamics.legs import inverse_leg_jacobians
from safemind.robots import Robot
from safemind.shield.filter.barrier_set import BarrierSet

_PULLS = {"height": [1.0], "roll": [-1.0, 1.0], "pitch": [-1.0, 1.0]}
"""The parts of the posture, and which way each row of their barriers pulls. Heights are in standing heights."""
_LARGEST_POSTURE = 0.12
_SHORTFALL_RATE = 3.0
"""[1/s]"""
_LARGEST_SHORTFALL = 0.3
"""In units of h. A larger one is an upset, which is not for the posture to answer."""
_HEIGHT_UNIT = 0.25
"""The height barrier's."""
_LOAD_RATE = 0.6
"""How fast the body rises under full strain [1/s]."""
_HIGHEST_RISE = 0.1
_TALLEST = 1.06
"""Strain lifts the body no further than these two allow. Nearly straight legs cannot take a step."""
_POSTURE_FADING = 0.3
_SLOWING_RATE = 1.0
_SLOWING_FADING = 0.5
"""[1/s]"""
_PAST_ZERO = 0.01
_SAGS_FROM = 0.04
_SAGS_FULLY = 0.08
"""How far the body is under its usual height."""
_SAG_TIME = 2.0
"""How long a full sag is remembered [s]."""
_RISING_TIME = 0.3
_SINKING_TIME = 3.0
"""The usual height's time constants [s]."""
_SETTLING = 0.1
"""It starts this much too low, since a robot that was just put down settles."""


class Relief(Constants):
    MEMORY = {"posture": len(_PULLS), "posture_offsets": 12, "slowing": 1, "sagging": 1, "usual_height": 1}
    """`posture_offsets` is for the next tick's targets, and `slowing` is a share of the command."""

    def __init__(self, robot: Robot, barriers: BarrierSet) -> None:
        super().__init__()
        self.standing_height = robot.standing_height
        # At the default pose. Taken at the present one, an offset would grow as it straightened the knee.
        inverses = inverse_leg_jacobians(Points._make(part[None] for part in resting_feet(robot)), self.standing_height)
        ahead, left, _ = robot.default_foot_pos.T
        rises = np.array([np.full(4, self.standing_height), left, -ahead])
        self.joint_motions = self.constant((-rises[..., None] * inverses[0, :, :, 2].numpy()).reshape(len(_PULLS), 12))
        rows = [(barrier.name, row) for barrier in barriers.on_state for row in range(barrier.size)]
        self.pulls = self.constant(
            [[_PULLS[part][row] if part == name else 0 for part in _PULLS] for name, row in rows]
        )
        self.barrier_of = self.constant([[part == name for name in barriers.names] for part in _PULLS])
        self.is_height = self.constant([part == "height" for part in _PULLS])

    def acting(self, memory: Mapping[str, Tensor]) -> Tensor:
        """1 for each barrier whose part of the posture is in use."""
        return (memory["posture"] != 0).to(self.is_height.dtype) @ self.barrier_of

    def forward(
        self, context: Context, memory: Mapping[str, Tensor], shortfall: Tensor, strain: Strain
    ) -> dict[str, Tensor]:
        """The next tick's part of the memory. `shortfall` is each state row's, before the QP corrects it."""
        settings, dt, posture = context.limits, context.limits["dt"], memory["posture"]
        height = context.ground.height[:, None] / self.standing_height
        unit = self.is_height * _HEIGHT_UNIT + (1 - self.is_height) * settings["max_tilt"]
        asked = _SHORTFALL_RATE * unit * (shortfall.clamp(0, _LARGEST_SHORTFALL) @ self.pulls)
        may_rise, may_sink = (posture < _HIGHEST_RISE) & (height < _TALLEST), posture > 0
        follows_load = torch.where(strain.load > 0, may_rise.to(dt.dtype), may_sink.to(dt.dtype)) * self.is_height
        posture = posture + dt * (asked + _LOAD_RATE * strain.load * follows_load)
        posture = faded(posture, _POSTURE_FADING * dt, _PAST_ZERO)
        posture = posture.clamp(-_LARGEST_POSTURE, _LARGEST_POSTURE) * settings["relief"]
        slowing = faded(memory["slowing"] + dt * _SLOWING_RATE * strain.haste, _SLOWING_FADING * dt, _PAST_ZERO)
        return _watch_sag(memory, height, dt) | {
            "posture": posture,
            "posture_offsets": posture @ self.joint_motions,
            "slowing": slowing.clamp(max=1) * settings["relief"],
        }


def _watch_sag(memory: Mapping[str, Tensor], height: Tensor, dt: Tensor) -> dict[str, Tensor]:
    usual = torch.where(memory["started"] > 0, memory["usual_height"], height - _SETTLING)
    sag = ((usual - height - _SAGS_FROM) / (_SAGS_FULLY - _SAGS_FROM)).clamp(0, 1)
    return {
        "usual_height": usual + (height - usual) * torch.where(height > usual, dt / _RISING_TIME, dt / _SINKING_TIME),
        "sagging": torch.maximum(sag, memory["sagging"] - dt / _SAG_TIME),
    }
