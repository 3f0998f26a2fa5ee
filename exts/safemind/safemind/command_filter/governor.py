"""The reference governor: it scales the velocity command down while power or heat is short. It runs in the graph."""

from dataclasses import dataclass

from torch import Tensor

from safemind.common.linalg import faded
from safemind.settings import Parameters


@dataclass(frozen=True)
class GovernorCfg:
    gain: float = 1.0
    """The integrator's, on the strain [1/s]."""
    leak: float = 0.5
    """[1/s]"""
    dead_band: float = 0.01


def govern(cfg: GovernorCfg, slowing: Tensor, strain: Tensor, settings: Parameters) -> Tensor:
    """The next `slowing`, which is 1 less the command scale, from `Strain.speed`. Each is (B, 1)."""
    slowing = faded(slowing + settings.dt * cfg.gain * strain, cfg.leak * settings.dt, cfg.dead_band)
    return slowing.clamp(max=1) * settings.relief
