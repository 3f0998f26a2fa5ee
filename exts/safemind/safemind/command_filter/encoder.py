"""The semantic encoder: from a rule, a region and the robot's situation to a barrier's margin, alpha and kappa."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from safemind.command_filter.context import FEATURES, TEXT_SIZE
from safemind.common.linalg import Constants

LATENT = 32
_LOWEST, _HIGHEST = (0.05, 0.4, 1.0), (3.0, 2.5, 4.0)
"""Whatever it is shown, the margin [m], alpha [1/s] and kappa stay within these."""


class SemanticEncoder(Constants):
    def __init__(self) -> None:
        super().__init__()
        self.unit = self.constant(list(FEATURES.values()))
        self.lowest, self.highest = self.constant(_LOWEST), self.constant(_HIGHEST)
        self.situation = nn.Sequential(nn.Linear(len(FEATURES), 128), nn.GELU(), nn.Linear(128, 64), nn.GELU())
        self.text = nn.Sequential(nn.Linear(TEXT_SIZE, 32), nn.GELU())
        self.fusion = nn.Sequential(nn.Linear(64 + 32, LATENT), nn.GELU())
        self.head = nn.Linear(LATENT, 3)

    def forward(self, features: Tensor, text: Tensor) -> Tensor:
        """(B, 3), from the inputs of `safemind.command_filter.context`."""
        branches = [self.situation((features / self.unit).clamp(0, 4)), self.text(text)]
        return torch.minimum(self.lowest + softplus(self.head(self.fusion(torch.cat(branches, dim=1)))), self.highest)
