"""A Gaussian belief about the error in the mean acceleration over one window."""

from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import dot, matvec


class Estimate(NamedTuple):
    """The covariance is kept as  diag(aleatoric + mismatch) + disagreementᵀ disagreement."""

    mean: Tensor
    """(B, 18)"""
    aleatoric: Tensor
    """Variances, (B, 18)."""
    disagreement: Tensor
    """The ensemble members' scaled deviations, (B, members, 18)."""
    mismatch: Tensor
    """Variances that this robot has lately shown beyond the aleatoric ones, (B, 18)."""

    def covariance(self) -> Tensor:
        """(B, 18, 18)"""
        return torch.diag_embed(self.aleatoric + self.mismatch) + self.disagreement.transpose(1, 2) @ self.disagreement

    def epistemic(self) -> Tensor:
        """The variances that a better model would remove."""
        return self.mismatch + (self.disagreement * self.disagreement).sum(1)

    def diagonal(self) -> Tensor:
        return self.aleatoric + self.epistemic()

    def variance_along(self, rows: Tensor) -> Tensor:
        """The variance of each of (B, k, 18) rows times the error."""
        spread = rows @ self.disagreement.transpose(1, 2)
        return matvec(rows * rows, self.aleatoric + self.mismatch) + dot(spread, spread)

    def scaled(self, factor: Tensor) -> "Estimate":
        """With the standard deviations multiplied by `factor`, (1,) or (B, 1)."""
        square = factor * factor
        return Estimate(
            self.mean, self.aleatoric * square, self.disagreement * factor[..., None], self.mismatch * square
        )
