"""Barriers between teammates. Each robot solves its own QP, and takes half the responsibility for each pair."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safemind.semantics.regions import checked

_SHARPNESS = 8.0
"""The log-sum-exp's beta [1/m]."""


@dataclass(frozen=True)
class Teammate:
    """In the world's frame. `uncertainty` is the standard deviation of its position relative to this robot."""

    position: ArrayLike
    velocity: ArrayLike = (0.0, 0.0)
    uncertainty: float = 0.0
    cooperates: bool = True
    """False if it runs no shield, so that this robot must do all the avoiding."""


class Team:
    def __init__(
        self, mates: Sequence[Teammate], separation: float, radio_range: float | None, composite: bool
    ) -> None:
        self.separation = float(checked("separation", separation, (), 0, 1e3))
        self.radio_range = (
            None if radio_range is None else float(checked("radio_range", radio_range, (), separation, 1e6))
        )
        self.composite = composite
        self.positions = np.reshape([checked("position", mate.position, (2,), -1e7, 1e7) for mate in mates], (-1, 2))
        self.velocities = np.reshape([checked("velocity", mate.velocity, (2,), -50, 50) for mate in mates], (-1, 2))
        self._uncertainty = np.array([checked("uncertainty", mate.uncertainty, (), 0, 100) for mate in mates])
        self._share = np.array([0.5 if mate.cooperates else 1.0 for mate in mates])

    def rows(self, position: np.ndarray, velocity: np.ndarray, age: float, widening: float) -> np.ndarray:
        """Rows as in `ROW`, but with normals in the world's frame."""
        away = position - self.positions - age * self.velocities
        distance = np.maximum(np.linalg.norm(away, axis=1), 1e-9)
        sides = [(1.0, distance - self.separation)]
        sides += [] if self.radio_range is None else [(-1.0, self.radio_range - distance)]
        # The pair's gap is steady if both move at their mean velocity.
        common = self._share[:, None] * self.velocities + (1 - self._share[:, None]) * velocity
        parts = []
        for sign, gap in sides:
            normal, zero = sign * away / distance[:, None], np.zeros_like(gap)
            closing, drift = (normal * (self.velocities - velocity)).sum(1), (normal * common).sum(1)
            parts.append(np.c_[normal, zero, gap - widening, closing, drift, self._uncertainty, zero, self._share])
        rows = np.concatenate(parts)
        if not self.composite or not len(rows):
            return rows
        nearest = rows[:, 3].min()
        weights = np.exp(-_SHARPNESS * (rows[:, 3] - nearest))
        merged = weights @ rows / weights.sum()
        merged[3] = nearest - np.log(weights.sum()) / _SHARPNESS
        return merged[None]
