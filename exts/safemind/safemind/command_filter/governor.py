"""How the shield gives way to a limit that the gait cannot meet, once correcting the targets is not enough.

1. The reference governor scales the velocity command down, and limits its rate of change.
2. The motors' limits yield to their ratings for a moment while the body tips or sinks. That slows the command further.
3. The robot stands until there is room again. At a crawl, some policies lean on their legs and run hotter.
4. If even that breaks a limit, the robot is overloaded, and its runner lays it down.

This part runs in the graph. The control loop applies it to the command.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import faded, norm
from safemind.model.context import Context


@dataclass(frozen=True)
class GovernorCfg:
    """Times are in seconds, and rates in 1/s."""

    gain: float = 0.65
    """The integrator's, on the strain."""
    yield_strain: float = 3.0
    """Added to the strain while a limit yields and is broken."""
    leak: float = 0.3
    dead_band: float = 0.03
    stands_from: float = 0.85
    walks_again: float = 0.3
    """Both are values of `pressure`."""
    lag: float = 2.0
    longest_lag: float = 0.25
    """`command_lag` is the first times `slowing`, up to the second. A longer one cost more tracking than it saved."""
    tipping_tilt: float = 0.18
    """Against the ground [rad]."""
    sinking: float = 0.25
    """Under the usual height, in standing heights."""
    yield_time: float = 0.25
    """After the last sign of lost balance."""
    longest_yield: float = 2.0
    """The limits then hold again until balance has returned."""
    patience: float = 2.0
    """A robot is overloaded once it has broken a limit for this long at a command of zero."""


class GovernorMemory(NamedTuple):
    pressure: Tensor
    """The integrated strain, from 0 to 1."""
    slowing: Tensor
    """1 less the command scale: the pressure, or 1 while the robot is to stand."""
    command_lag: Tensor
    """The least time in which the command may change by `COMMAND_RATES` [s]."""
    yielding: Tensor
    """1 or 0."""
    unsteady: Tensor
    unsteady_for: Tensor
    """For how much longer balance is in doubt, and for how long it has been [s]."""
    overload: Tensor
    """From 1 on, the robot is overloaded."""


def govern(
    cfg: GovernorCfg,
    context: Context,
    past: GovernorMemory,
    strain: Tensor,
    is_broken: Tensor,
    sag: Tensor,
    upset: Tensor,
) -> GovernorMemory:
    """Each is (B, 1). `is_broken` is 1 while a limit on the motors is, and `sag` is in standing heights."""
    settings, dt = context.settings, context.settings.dt
    tips = (norm(context.ground.normal[:, :2])[:, None] > cfg.tipping_tilt) | (sag > cfg.sinking) | (upset > 0)
    unsteady = torch.where(tips, cfg.yield_time, past.unsteady - dt).relu() * (1 - settings.stand_aside)
    unsteady_for = (past.unsteady_for + dt).clamp(max=2 * cfg.longest_yield) * unsteady.sign()
    strain = strain + cfg.yield_strain * is_broken * past.yielding
    pressure = (
        faded(past.pressure + dt * cfg.gain * strain, cfg.leak * dt, cfg.dead_band).clamp(max=1) * settings.relief
    )
    stands = pressure > torch.where(past.slowing < 1, cfg.stands_from, cfg.walks_again)
    slowing = torch.where(stands, 1.0, pressure)
    # Breaches come and go with the steps, so a quiet moment takes back only a quarter as much.
    overload = past.overload + (dt / cfg.patience) * torch.where(stands, 1.25 * is_broken - 0.25, -1.0)
    return GovernorMemory(
        pressure=pressure,
        slowing=slowing,
        command_lag=(cfg.lag * slowing).clamp(max=cfg.longest_lag),
        yielding=unsteady.sign() * (unsteady_for < cfg.longest_yield).to(dt.dtype) * settings.relief,
        unsteady=unsteady,
        unsteady_for=unsteady_for,
        overload=overload.clamp(0, 2),
    )
