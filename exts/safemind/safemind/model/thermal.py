"""Each motor's temperature: its last reading, and what a first-order model says that it has gained since.

    Ṫ = `heating_rate` (τ / rating)² − (T − `ambient`) / `cooling_time`

A new reading corrects the model outright. One that is missing or frozen leaves the model to run on, and the estimate
never falls below the last reading.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

_COLDEST, _HOTTEST = -50.0, 150.0
"""No motor reads outside these [°C]."""


@dataclass(frozen=True)
class ThermalCfg:
    heating_rate: float = 2.0
    """At the rated torque [K/s]."""
    cooling_time: float = 300.0
    """[s]"""
    ambient: float = 30.0
    """[°C]"""
    horizon: float = 20.0
    """The forecast is for this much longer at the present load, with no cooling [s]."""
    frozen_rise: float = 10.0
    """A reading that stays the same while the model gains this much is called frozen [K]."""


class ThermalMemory(NamedTuple):
    reading: Annotated[Tensor, 12]
    """0 until there has been one [°C]."""
    rise: Annotated[Tensor, 12]
    """[K]"""
    temperature_doubt: Annotated[Tensor, 12]
    """1 for a reading that is missing or frozen, and 2 for one in another unit."""


class Temperatures(NamedTuple):
    """(B, 12) [°C]. With no measurements at all, they are far below any limit."""

    now: Tensor
    forecast: Tensor


def track_temperatures(
    cfg: ThermalCfg, past: ThermalMemory, measured: Tensor, load: Tensor, dt: Tensor
) -> tuple[Temperatures, ThermalMemory]:
    """`measured` is 0 where there is no sensor, as the vendors send it. `load` is the mean of (τ / rating)²."""
    is_valid = (measured > _COLDEST) & (measured != 0)
    is_measured = ((measured != 0) | (past.reading != 0)).to(load.dtype).amax(1, keepdim=True)
    reading = torch.where(is_valid, measured.clamp(max=2 * _HOTTEST), past.reading)
    start = torch.where(reading != 0, reading, cfg.ambient)
    rise = past.rise + dt * (cfg.heating_rate * load - (start + past.rise - cfg.ambient) / cfg.cooling_time)
    rise = torch.where(reading != past.reading, 0.0, rise.relu() * is_measured)
    # A motor that has never been read is taken to be as hot as the hottest.
    own = start + rise
    now = torch.where(is_measured > 0, torch.where(reading != 0, own, own.amax(1, keepdim=True)), _COLDEST)
    doubt = torch.where(reading > _HOTTEST, 2.0, (~is_valid | (rise > cfg.frozen_rise)).to(load.dtype) * is_measured)
    forecast = now + (cfg.horizon * cfg.heating_rate) * load * is_measured
    return Temperatures(now, forecast), ThermalMemory(reading, rise, doubt)
