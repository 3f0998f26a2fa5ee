"""Holds back a foot that slides on the ground.

The model's stance feet cannot slide, so no row can tell what would stop one. But on ice a leg slides because its
targets run on as if the foot had held. So they are moved against the sliding: at once, as a damper would, and by the
distance slid, which fades. Stronger gains swing the foot to and fro, through the delay.
"""

from collections.abc import Mapping

from torch import Tensor

from safemind.common.linalg import dot, faded, matvec, norm
from safemind.dynamics import State
from safemind.shield.filter.output import Trace

MEMORY = {"slid": 12, "grip_offsets": 12}
"""In joint angles. `grip_offsets` is for the next tick's targets."""
NOTICEABLE = 0.01
"""From this offset on, the status says that it is correcting for slip [rad]."""

_CREEP = 0.1
"""Sliding at up to this share of `max_slip_speed` is left alone. The estimator's own error is of that size."""
_DAMPING = 0.4
"""As a share of the drives' own."""
_HELD_BACK = 0.7
"""The share of the distance slid."""
_FADE_TIME = 0.1
"""[s]. A longer one makes a foot dig into soft ground."""
_PAST_ZERO = 1e-3
"""[rad]"""
_LARGEST = 0.25
"""[rad]"""


def grip(
    state: State, trace: Trace, acts: Tensor, past: Mapping[str, Tensor], settings: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """The next tick's part of the memory. Where `acts`, (B, 1), is 0, it only fades."""
    dt, normal = settings["dt"], trace.normal[:, None]
    sliding = trace.sole_velocity - dot(trace.sole_velocity, normal)[..., None] * normal
    share = (1 - _CREEP * settings["max_slip_speed"] / norm(sliding, floor=1e-3)).relu() * state.foot_contact * acts
    turning = matvec(trace.inverse_leg_jacobians, sliding * share[..., None]).flatten(1)
    slid = (faded(past["slid"], dt / _FADE_TIME, _PAST_ZERO) + _HELD_BACK * turning * dt).clamp(-_LARGEST, _LARGEST)
    offsets = -slid - _DAMPING * settings["kd"] / settings["kp"] * turning
    return {"slid": slid, "grip_offsets": offsets.clamp(-_LARGEST, _LARGEST)}
