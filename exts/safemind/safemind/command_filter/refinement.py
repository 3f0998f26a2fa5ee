"""Corrects the encoder by what came of its barriers. The gradient passes through the command QP."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from safemind.command_filter.constraints import COLUMNS
from safemind.command_filter.encoder import SemanticEncoder
from safemind.command_filter.pairs import Pairs, generate_pairs, pair_loss
from safemind.command_filter.qp import CommandQP

_POOL = 1024
_HORIZON, _INFLUENCE = 0.5, 0.25
"""An outcome is read this long after the command, and a change of 1 m/s would have moved the robot this far [s]."""
_SCALE = 0.1
"""[m]"""


class Encounter(NamedTuple):
    """One step of robots among k regions each."""

    pair: Tensor
    """Which generated pair gives each region's words and proper margin, (B, k)."""
    stated: Tensor
    """Whether the instruction states that margin."""
    features: Tensor
    constraints: Tensor
    reference: Tensor
    tracking_error: Tensor
    scene: Tensor
    """It changes whenever the regions are replaced, (B,)."""


class Refiner(nn.Module):
    """The encoder and the command QP as training runs them, with the last second's encounters."""

    def __init__(self, encoder: SemanticEncoder, step_time: float, device: str) -> None:
        super().__init__()
        self.encoder, self.solver = encoder.to(device), CommandQP().to(device)
        self.pool = Pairs(*(part.to(device) for part in generate_pairs(_POOL, np.random.default_rng(0), ("keep_out",))))
        self._anchors = Pairs(*(part.to(device) for part in generate_pairs(2 * _POOL, np.random.default_rng(1))))
        self._lag = round(_HORIZON / step_time)
        self._history: deque[tuple[Encounter, Tensor]] = deque(maxlen=2 * self._lag)

    def _command(self, met: Encounter) -> Tensor:
        pair = met.pair.flatten()
        gains = self.encoder(met.features.flatten(0, 1), self.pool.text[pair])
        margin = torch.where(met.stated.flatten(), self.pool.gains[pair, 0], gains[:, 0])
        gains = torch.cat([margin[:, None], gains[:, 1:]], dim=1).unflatten(0, met.pair.shape)
        return self.solver(met.reference, met.constraints, gains, met.tracking_error).command

    def room(self, met: Encounter) -> Tensor:
        """How far each robot is outside each region's proper margin [m]."""
        return met.constraints[..., COLUMNS.index("gap")] - self.pool.gains[met.pair, 0]

    @torch.no_grad()
    def forward(self, met: Encounter) -> Tensor:
        self._history.append((met, self._command(met)))
        return self._history[-1][1]

    def losses(self, batch: int) -> dict[str, Tensor]:
        """Nothing until an outcome is known."""
        if len(self._history) <= self._lag:
            return {}
        step = int(torch.randint(len(self._history) - self._lag, ()))
        (met, sent), (later, _) = self._history[step], self._history[step + self._lag]
        robots = torch.randperm(len(sent), device=sent.device)[:batch]
        met, later = (Encounter(*(part[robots] for part in record)) for record in (met, later))
        command = self._command(met)
        moved = _INFLUENCE * (met.constraints[..., :3] @ (command - sent[robots])[..., None])[..., 0]
        hard = (met.constraints[..., COLUMNS.index("softness")] == 0) & (met.scene == later.scene)[:, None]
        chosen = torch.randint(len(self._anchors.gains), (batch,), device=sent.device)
        anchors = Pairs(*(part[chosen] for part in self._anchors))
        return {
            "intrusion": ((-(self.room(later) + moved) / _SCALE).clamp(0, 5) * hard).sum(1).mean(),
            "hindrance": (command - met.reference).square().sum(1).mean(),
            "pairs": pair_loss(self.encoder(anchors.features, anchors.text), anchors),
        }
