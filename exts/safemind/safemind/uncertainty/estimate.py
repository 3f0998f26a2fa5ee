"""A Gaussian belief about the error in the mean acceleration over one window."""

from typing import NamedTuple

import torch
from torch import Tensor

from safemind.linalg import dot, matvec


class Estimate(NamedTuple):
    """The covariance is kept as  diag(aleatoric) + epistemicᵀ epistemic,  which cannot be indefinite."""

    mean: Tensor
    """(B, 18)"""
    aleatoric: Tensor
    """Variances, (B, 18)."""
    epistemic: Tensor
    """The ensemble members' scaled deviations, (B, members, 18)."""

    def covariance(self) -> Tensor:
        """(B, 18, 18)"""
        return torch.diag_embed(self.aleatoric) + self.epistemic.transpose(1, 2) @ self.epistemic

    def diagonal(self) -> Tensor:
        return self.aleatoric + (self.epistemic * self.epistemic).sum(1)

    def variance_along(self, rows: Tensor) -> Tensor:
        """The variance of each of (B, k, 18) rows times the error."""
        spread = rows @ self.epistemic.transpose(1, 2)
        return matvec(rows * rows, self.aleatoric) + dot(spread, spread)

    def scaled(self, factor: Tensor) -> "Estimate":
        """With the standard deviations multiplied by `factor`, (1,) or (B, 1)."""
        return Estimate(self.mean, self.aleatoric * (factor * factor), self.epistemic * factor[..., None])
