"""Slip compensation: an offset on the targets of a leg whose foot slides on the ground.

The model's stance feet cannot slide, so no constraint can tell what would stop one. But on ice a leg slides because its
targets run on as if the foot had held. So they are moved against the sliding: at once, as a damper would, and by the
distance slid, which fades. Stronger gains swing the foot to and fro, through the delay.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from torch import Tensor

from safemind.common.linalg import dot, faded, matvec, norm
from safemind.model import State
from safemind.projection.output import Trace
from safemind.settings import Parameters


@dataclass(frozen=True)
class SlipCfg:
    creep: float = 0.1
    """Sliding at up to this share of `max_slip_speed` is left alone. The estimator's own error is of that size."""
    damping: float = 0.4
    """As a share of the actuators' own."""
    stiffness: float = 0.7
    """The share of the distance slid by which the targets are held back."""
    fade_time: float = 0.1
    """A longer one makes a foot dig into soft ground [s]."""
    dead_band: float = 1e-3
    largest: float = 0.25
    noticeable: float = 0.01
    """From this offset on, `slip` counts as binding. All three are in radians."""


class SlipMemory(NamedTuple):
    slid: Annotated[Tensor, 12]
    slip_offsets: Annotated[Tensor, 12]
    """For the next tick's targets. Both are in joint angles."""


def compensate_slip(
    cfg: SlipCfg, state: State, trace: Trace, acts: Tensor, past: SlipMemory, settings: Parameters
) -> SlipMemory:
    """Where `acts`, (B, 1), is 0, the offsets only fade."""
    dt, normal = settings.dt, trace.normal[:, None]
    sliding = trace.sole_velocity - dot(trace.sole_velocity, normal)[..., None] * normal
    share = (1 - cfg.creep * settings.max_slip_speed / norm(sliding, floor=1e-3)).relu() * state.foot_contact * acts
    turning = matvec(trace.inverse_leg_jacobians, sliding * share[..., None]).flatten(1)
    slid = faded(past.slid, dt / cfg.fade_time, cfg.dead_band) + cfg.stiffness * turning * dt
    slid = slid.clamp(-cfg.largest, cfg.largest)
    offsets = -slid - cfg.damping * settings.kd / settings.kp * turning
    return SlipMemory(slid, offsets.clamp(-cfg.largest, cfg.largest))
