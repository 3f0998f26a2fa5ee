"""The losses that pass through the QP. PPO's own loss gives the filter no gradient."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from safemind.common.linalg import matvec
from safemind.model import State
from safemind.projection.safety_filter import SafetyFilter
from safemind.settings import Parameters

_LOOK_AHEAD = 0.04
"""An outcome is judged by  h + ḣ × this,  so that heading for a limit counts before the limit is crossed [s]."""


class ResidualBatch(NamedTuple):
    """The arguments of `ResidualModel.loss`."""

    features: Tensor
    residual: Tensor
    weight: Tensor


class Replay(NamedTuple):
    """A recorded tick's inputs, and the correction δ that it made."""

    state: Tensor
    targets: Tensor
    memory: Tensor
    correction: Tensor
    enforced: Tensor
    upset: Tensor


class Outcome(NamedTuple):
    """The state constraints one window later. `scored` is 0 after a reset, and if one was off or changed meaning."""

    h: Tensor
    rate: Tensor
    scored: Tensor


def replay_losses(
    safety_filter: SafetyFilter, settings: Tensor, replay: Replay, outcome: Outcome, target_change: Tensor
) -> dict[str, Tensor]:
    """Run recorded ticks again, with gradients.

    `target_change` is added to the recorded targets. It is zero in value, and carries the gradient to the policy.

    Returns:
        correction: how much the filter changed the torque, in the units of δ.
        violation: how far the barriers really went below zero, moved to first order by the change in δ.
    """
    targets, kp = replay.targets + target_change, Parameters.unpack(settings).kp
    output = safety_filter(State.unpack(replay.state), targets, replay.memory, settings, replay.enforced, replay.upset)
    # The posture is no correction: the policy is shown its joints without it.
    posture = safety_filter.memory_layout.unpack(replay.memory).posture.posture_offsets
    change = (output.targets - targets - posture) * kp / safety_filter.corrector.torque_unit

    pushed = matvec(output.trace.gain, output.trace.correction - replay.correction)
    watched = (replay.enforced @ safety_filter.barriers.members_of)[:, : safety_filter.barriers.state_size]
    shortfall = (-(outcome.h + _LOOK_AHEAD * outcome.rate + pushed)).clamp(0, 2) * outcome.scored * watched
    return {
        "correction": huber_loss(change, torch.zeros_like(change), reduction="none").sum(1).mean(),
        "violation": shortfall.sum(1).mean(),
    }
