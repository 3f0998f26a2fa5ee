"""The way out of zones that the robot is in. The nearest edge of one may lead deeper into another."""

from typing import NamedTuple

import numpy as np

from safemind.command_filter.constraints import ESCAPE_SOFTNESS, Constraints
from safemind.command_filter.detour import Obstacles
from safemind.command_filter.view import CENTRE, View

_DIRECTIONS = np.exp(2j * np.pi * np.arange(24) / 24)
_PERIOD = 0.2
"""The way is chosen again this often [s]."""
_MOST_POINTS, _MOST_EDGES = 400, 300
_CROSSING_PRICE = 4.0
"""A metre through a further zone of the same kind counts as this many more."""
_BLOCKED_PRICE = 100.0
"""[m]"""
_DEEP = 10.0
"""With this gap, a constraint asks for the whole speed of escape [m]."""
_LOYALTY = 0.3
"""A new way must be shorter by this much [m]."""


class Way(NamedTuple):
    direction: complex
    through: np.ndarray
    """For each region in view, whether the way may lead through it."""

    def applied(self, constraints: Constraints, view: View) -> Constraints:
        """One constraint along the way, in place of those of the regions that it leads through."""
        replaced = np.append(self.through[view.duties["region"]], False)[constraints.duty]
        drift = (view.regions["velocity"][self.through] * self.direction.conjugate()).real.max(initial=0.0)
        columns = {"gap": -_DEEP, "drift": drift, "softness": ESCAPE_SOFTNESS, "share": 1.0, "alpha": 1.0}
        way = Constraints.of(np.array([self.direction]), constraints.duty[replaced][0], **columns)
        return Constraints(*(column[~replaced] for column in constraints)).plus(way)


class Escape:
    """It tries straight ways. They may cross zones like those that the robot is in, and nothing else."""

    def __init__(self) -> None:
        self._labels, self._choice, self._age = np.zeros(0, int), -1, np.inf
        self._length = 0.0

    def pass_time(self, seconds: float) -> None:
        self._age += seconds

    def __call__(self, view: View, zones: np.ndarray, obstacles: Obstacles, body_radius: float) -> Way | None:
        """`zones` flags the hard keep-out regions, and `obstacles` begins with all regions. None if no way is needed.

        Once on its way, the robot goes on until its middle is clear, or it would stop between two zones.
        """
        distances, labels = view.distances[CENTRE], view.regions["label"]
        within = zones & (distances < 0)
        if not within.any() and not len(self._labels):
            return None
        alike = zones & (np.isin(labels, labels[within]) | np.isin(labels, self._labels))
        touched = alike & (distances < body_radius)
        if not touched.any() or len(np.unique(obstacles.owners)) < 2:
            self._labels, self._choice, self._age = labels[:0], -1, np.inf
            return None
        self._labels = np.unique(labels[touched])
        if self._age >= _PERIOD:
            costs, lengths = _costs(view, within, alike, obstacles, body_radius)
            if self._choice < 0 or costs.min() < costs[self._choice] - _LOYALTY:
                self._choice = int(costs.argmin())
            self._age, self._length = 0.0, lengths[self._choice]
        direction = complex(_DIRECTIONS[self._choice])
        ahead = obstacles.points * direction.conjugate()
        met = obstacles.owners[np.abs(ahead - ahead.real.clip(0, self._length)) < obstacles.radii]
        return Way(direction, touched | (alike & (np.bincount(met, minlength=len(zones))[: len(zones)] > 0)))


def _costs(
    view: View, within: np.ndarray, alike: np.ndarray, obstacles: Obstacles, body_radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each direction, the cost of the way, and its length to where the robot fits."""
    exits = _exits(view, within) + body_radius
    inside, crossable = (np.pad(flags, (0, len(obstacles.passable) - len(flags))) for flags in (within, alike))
    crossable &= obstacles.passable
    others = np.flatnonzero(~inside[obstacles.owners])
    others = others[np.argsort(np.abs(obstacles.points[others]) - obstacles.radii[others])[:_MOST_POINTS]]
    others = others[np.argsort(obstacles.owners[others], kind="stable")]
    if not len(others):
        return exits, exits

    ahead = obstacles.points[others] * _DIRECTIONS.conj()[:, None]
    depth = obstacles.allowed_radii()[others] ** 2 - ahead.imag**2
    hit, half_chord = (depth > 0) & (ahead.real > 0), np.sqrt(np.maximum(depth, 0))
    owners, firsts = np.unique(obstacles.owners[others], return_index=True)
    entries = np.minimum.reduceat(np.where(hit, ahead.real - half_chord, np.inf), firsts, axis=1)
    leavings = np.maximum.reduceat(
        np.where(hit & crossable[obstacles.owners[others]], ahead.real + half_chord, 0), firsts, axis=1
    )

    order = np.argsort(entries, axis=1)
    reached = np.maximum.accumulate(np.c_[exits, np.take_along_axis(leavings, order, axis=1)], axis=1)
    free = np.c_[np.take_along_axis(entries, order, axis=1), np.full(len(exits), np.inf)] > reached
    ends = reached[np.arange(len(exits)), free.argmax(1)]
    blocked = entries[:, ~crossable[owners]].min(1, initial=np.inf) < ends
    return ends + _CROSSING_PRICE * (ends - exits) + _BLOCKED_PRICE * blocked, ends


def _exits(view: View, within: np.ndarray) -> np.ndarray:
    """For each direction, how far it is until the robot has left every region that it is in."""
    own = np.flatnonzero(within[view.capsules["region"]])
    own = own[np.argsort(view.lengths[CENTRE, own])[:_MOST_EDGES]]
    capsules = view.capsules.take(own[np.argsort(view.capsules["region"][own], kind="stable")])
    if not len(capsules):
        return np.zeros(len(_DIRECTIONS))
    starts, ends = (capsules[name] * _DIRECTIONS.conj()[:, None] for name in ("start", "end"))
    crosses = (starts.imag > 0) != (ends.imag > 0)
    runs = starts.real + (ends.real - starts.real) * starts.imag / np.where(crosses, starts.imag - ends.imag, 1)
    radii = view.regions["radius"][capsules["region"]] + capsules["thickness"] * capsules["whole"]
    rims = np.maximum(starts.real, ends.real) + np.sqrt(np.maximum(radii**2 - starts.imag**2, 0))
    runs = np.where(radii > 0, rims, np.where(crosses & (runs >= 0), runs, np.inf))
    firsts = np.unique(capsules["region"], return_index=True)[1]
    return np.minimum(np.minimum.reduceat(runs, firsts, axis=1).max(1), _BLOCKED_PRICE / 2)
