"""Posture adaptation: an offset on all twelve targets that answers a steady breach of height or tilt.

The QP sees 40 ms ahead, so against a policy that always walks too low or too tilted it would fight at every tick, and
the swing legs would land short. So what its constraints ask for is also integrated into a body height, roll and pitch.
Straighter legs carry the body with less torque, so the height also rises while torque or heat is short. Each part
fades to exactly zero when it is no longer asked for.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.barriers import Context
from safemind.common.linalg import Constants, faded
from safemind.model import Points, resting_feet
from safemind.model.legs import inverse_leg_jacobians
from safemind.projection.barrier_set import BarrierSet
from safemind.robots import Robot

_PULLS = {"height": [1.0], "roll": [-1.0, 1.0], "pitch": [-1.0, 1.0]}
"""The parts of the posture, and which way each constraint of their barriers pulls."""
_HEIGHT_UNIT = 0.25
"""The height barrier's."""


@dataclass(frozen=True)
class PostureCfg:
    """Heights are in standing heights, angles in radians, times in seconds and rates in 1/s."""

    largest: float = 0.12
    gain: float = 3.0
    height_gain: float = 7.0
    """The integrators', on a constraint's shortfall: for roll and pitch, and for the height."""
    largest_shortfall: float = 0.3
    """In units of h. A larger one is a disturbance, which is not for the posture to answer."""
    load_rate: float = 0.6
    """How fast the body rises under full strain."""
    highest_rise: float = 0.1
    tallest: float = 1.06
    """Strain lifts the body no further than these two allow. Nearly straight legs cannot take a step."""
    leak: float = 0.3
    height_leak: float = 0.15
    release: float = 10.0
    """Added to the leak while the shield stands aside, since the posture was built on the inputs that it now doubts."""
    dead_band: float = 0.01
    sags_from: float = 0.04
    sags_fully: float = 0.08
    """How far the body is under its usual height."""
    sag_time: float = 2.0
    """How long a full sag is remembered."""
    rising_time: float = 0.3
    sinking_time: float = 3.0
    """The usual height's time constants."""
    settling: float = 0.1
    """It starts this much too low, since a robot that was just put down settles."""


class PostureMemory(NamedTuple):
    posture: Annotated[Tensor, len(_PULLS)]
    posture_offsets: Annotated[Tensor, 12]
    """For the next tick's targets [rad]."""
    sagging: Tensor
    """From 0 to 1."""
    usual_height: Tensor


class PostureAdapter(Constants):
    def __init__(self, robot: Robot, barriers: BarrierSet, cfg: PostureCfg) -> None:
        super().__init__()
        self.cfg, self.standing_height = cfg, robot.standing_height
        # At the default pose. Taken at the present one, an offset would grow as it straightened the knee.
        inverses = inverse_leg_jacobians(Points._make(part[None] for part in resting_feet(robot)), self.standing_height)
        ahead, left, _ = robot.default_foot_pos.T
        rises = np.array([np.full(4, self.standing_height), left, -ahead])
        self.joint_motions = self.constant((-rises[..., None] * inverses[0, :, :, 2].numpy()).reshape(len(_PULLS), 12))
        constraints = [(barrier.name, index) for barrier in barriers.on_state for index in range(barrier.size)]
        self.pulls = self.constant([[_PULLS[p][i] if p == name else 0 for p in _PULLS] for name, i in constraints])
        self.barrier_of = self.constant([[part == name for name in barriers.names] for part in _PULLS])
        self.is_height = self.constant([part == "height" for part in _PULLS])
        self.gains = self.constant([cfg.height_gain if part == "height" else cfg.gain for part in _PULLS])
        self.leaks = self.constant([cfg.height_leak if part == "height" else cfg.leak for part in _PULLS])

    def acting(self, past: PostureMemory) -> Tensor:
        """1 for each barrier whose part of the posture is in use."""
        return (past.posture != 0).to(self.is_height.dtype) @ self.barrier_of

    def forward(
        self, context: Context, past: PostureMemory, started: Tensor, shortfall: Tensor, load: Tensor
    ) -> PostureMemory:
        """`shortfall` is each state constraint's, before the QP corrects it. `load` is `Strain.load`."""
        cfg, settings, dt, posture = self.cfg, context.settings, context.settings.dt, past.posture
        height = context.ground.height[:, None] / self.standing_height
        unit = self.is_height * _HEIGHT_UNIT + (1 - self.is_height) * settings.max_tilt
        asked = self.gains * unit * (shortfall.clamp(0, cfg.largest_shortfall) @ self.pulls)
        may_rise, may_sink = (posture < cfg.highest_rise) & (height < cfg.tallest), posture > 0
        follows_load = torch.where(load > 0, may_rise.to(dt.dtype), may_sink.to(dt.dtype)) * self.is_height
        posture = posture + dt * (asked + cfg.load_rate * load * follows_load) * (1 - settings.stand_aside)
        leak = self.leaks + cfg.release * settings.stand_aside
        posture = faded(posture, leak * dt, cfg.dead_band).clamp(-cfg.largest, cfg.largest) * settings.relief

        usual = torch.where(started > 0, past.usual_height, height - cfg.settling)
        sag = ((usual - height - cfg.sags_from) / (cfg.sags_fully - cfg.sags_from)).clamp(0, 1)
        usual = usual + (height - usual) * torch.where(height > usual, dt / cfg.rising_time, dt / cfg.sinking_time)
        sagging = torch.maximum(sag, past.sagging - dt / cfg.sag_time)
        return PostureMemory(posture, posture @ self.joint_motions, sagging, usual)
