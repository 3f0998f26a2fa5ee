"""A disturbance observer: the part of the base's velocity that neither the command nor its recent motion explains."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import all_finite, between, norm
from safemind.model import GRAVITY, State


@dataclass(frozen=True)
class DisturbanceCfg:
    usual_time: float = 0.5
    """The time constant of the recent motion [s]."""
    settling_time: float = 0.3
    """Nothing counts for this long after a start [s]."""
    upsetting: float = 0.2
    """A disturbance of this share of √(g × standing height) puts the robot's balance in doubt."""
    upset_time: float = 1.0
    """For this long [s]."""


class DisturbanceMemory(NamedTuple):
    age: Tensor
    usual: Annotated[Tensor, 3]
    """The recent (vx, vy, yaw rate), base frame."""
    upset_for: Tensor


class Disturbance(NamedTuple):
    """Each is (B, 1), but for the first."""

    command: Tensor
    """The recent motion replaces one that is unknown, (B, 3)."""
    settled: Tensor
    upset: Tensor
    """1 while the robot's balance is in doubt."""


def observe_disturbance(
    cfg: DisturbanceCfg, state: State, command: Tensor, past: DisturbanceMemory, dt: Tensor, standing_height: float
) -> tuple[Disturbance, DisturbanceMemory]:
    command = torch.where(all_finite(command)[:, None], command, past.usual)
    planar = torch.cat([state.base_lin_vel[:, :2], state.base_ang_vel[:, 2:]], dim=1)
    usual, settled = torch.where(past.age > 0, past.usual, planar), past.age > cfg.settling_time
    explained = between(planar, torch.minimum(usual, command), torch.maximum(usual, command))
    speed = norm((planar - explained)[:, :2])[:, None]
    upsets = settled & (speed > cfg.upsetting * math.sqrt(GRAVITY * standing_height))
    memory = DisturbanceMemory(
        age=(past.age + dt).clamp(max=2 * cfg.settling_time),
        usual=usual + (planar - usual) * (dt / cfg.usual_time),
        upset_for=torch.where(upsets, cfg.upset_time, past.upset_for - dt).relu(),
    )
    return Disturbance(command, settled, (memory.upset_for > 0).to(speed.dtype)), memory
