"""Barriers between teammates. Each robot solves its own QP, and takes half the responsibility for each pair."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safemind.command_filter.constraints import NO_CONSTRAINTS, Constraints
from safemind.command_filter.detour import Obstacles
from safemind.command_filter.gains import PLAIN_ALPHA, PLAIN_KAPPA, PLAIN_MARGIN
from safemind.command_filter.regions import checked
from safemind.command_filter.staleness import widening
from safemind.common.errors import UserError

_SHARPNESS = 8.0
"""The log-sum-exp's beta [1/m]."""
_BERTH = 1.25
"""A detour passes a teammate at this many separations."""


@dataclass(frozen=True)
class Teammate:
    """In the world's frame. `uncertainty` is the standard deviation of its position relative to this robot."""

    position: ArrayLike
    velocity: ArrayLike = (0.0, 0.0)
    uncertainty: float = 0.0
    cooperates: bool = True
    """False if it runs no shield, so that this robot must do all the avoiding."""


class Team:
    """Vectors are complex, in the world's axes."""

    def __init__(
        self, mates: Sequence[Teammate], separation: float, radio_range: float | None, composite: bool
    ) -> None:
        if not all(isinstance(mate, Teammate) for mate in mates):
            raise UserError("A team must be a list of Teammate.")
        self._separation = float(checked("separation", separation, (), 0, 1e3))
        self._radio_range = (
            None if radio_range is None else float(checked("radio_range", radio_range, (), separation, 1e6))
        )
        self._composite = composite
        self._positions = np.array([complex(*checked("position", mate.position, (2,), -1e7, 1e7)) for mate in mates])
        self._velocities = np.array([complex(*checked("velocity", mate.velocity, (2,), -50, 50)) for mate in mates])
        self._uncertainty = np.array([checked("uncertainty", mate.uncertainty, (), 0, 100) for mate in mates])
        self._share = np.array([0.5 if mate.cooperates else 1.0 for mate in mates])

    def obstacles(self, position: complex, age: float) -> Obstacles:
        places, count = self._positions + age * self._velocities - position, len(self._positions)
        radii, flags = np.full(count, _BERTH * self._separation), np.ones(count, bool)
        return Obstacles(places, np.arange(count), radii, np.zeros(count, complex), passable=flags, teammate=flags)

    def constraints(self, position: complex, velocity: complex, age: float) -> Constraints:
        away = position - self._positions - age * self._velocities
        distance = np.maximum(np.abs(away), 1e-9)
        sides = [(1.0, distance - self._separation)]
        sides += [] if self._radio_range is None else [(-1.0, self._radio_range - distance)]
        # The pair's gap is steady if both move at their mean velocity.
        common = self._share * self._velocities + (1 - self._share) * velocity
        constraints = NO_CONSTRAINTS
        for sign, gap in sides:
            normal = sign * away / distance
            side = Constraints.of(
                normal,
                duty=-1,
                gap=gap - widening(age, mobile=True),
                closing=(normal.conj() * (self._velocities - velocity)).real,
                drift=(normal.conj() * common).real,
                uncertainty=self._uncertainty,
                share=self._share,
                margin=PLAIN_MARGIN,
                alpha=PLAIN_ALPHA,
                kappa=PLAIN_KAPPA,
            )
            constraints = constraints.plus(side)
        if not self._composite:
            return constraints
        nearest = constraints.gap.min()
        weights = np.exp(-_SHARPNESS * (constraints.gap - nearest))
        merged = Constraints(*(np.array([weights @ column / weights.sum()]) for column in constraints))
        return merged._replace(gap=np.array([nearest - np.log(weights.sum()) / _SHARPNESS]), duty=constraints.duty[:1])
