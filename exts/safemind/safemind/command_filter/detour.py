"""Steers round what is in the way. A barrier alone would stop the robot in front of it."""

from typing import NamedTuple

import numpy as np

_STEP = np.radians(4.0)
_TURNS = round(2 * np.pi / _STEP)
"""The directions that are tried, counted anticlockwise from the command's."""
_LOOK_TIME = 1.5
_SLOWEST = 0.05
_RIGHT_BIAS = 3
"""In steps. It settles a head-on tie."""
_DRIFT_PRICE = 2 / _STEP
"""In steps for each radian. The turn must be held for longer, too."""


class Obstacles(NamedTuple):
    """k points along the edges of r obstacles. Vectors are complex, and points are relative to the robot."""

    points: np.ndarray
    owners: np.ndarray
    """(k,) Each point's obstacle."""
    radii: np.ndarray
    """(k,) That the robot's centre keeps from each point."""
    velocities: np.ndarray
    """(r,)"""
    passable: np.ndarray
    """(r,) False for what is all round the robot, such as the edge of its lane: there is no way round it."""
    teammate: np.ndarray
    """(r,) It is always passed on the right. Two robots that chose opposite sides would walk off side by side."""

    def plus(self, other: "Obstacles") -> "Obstacles":
        other = other._replace(owners=other.owners + len(self.passable))
        return Obstacles(*map(np.concatenate, zip(self, other, strict=True)))

    def without(self, flags: np.ndarray) -> "Obstacles":
        """With no points for those of the first obstacles that are flagged."""
        if not flags.any():
            return self
        kept = ~np.isin(self.owners, np.flatnonzero(flags))
        return self._replace(points=self.points[kept], owners=self.owners[kept], radii=self.radii[kept])

    def least(self, values: np.ndarray) -> np.ndarray:
        """Of each obstacle's points."""
        found = np.full(len(self.passable), np.inf)
        np.minimum.at(found, self.owners, values)
        return found

    def allowed_radii(self) -> np.ndarray:
        """A robot that is already too near an obstacle may come no nearer."""
        return np.minimum(self.radii, self.least(np.abs(self.points))[self.owners])


class Detour:
    """It keeps to one side until the command is clear of the whole obstacle, which gets it out of pockets."""

    def __init__(self) -> None:
        self._side = 0

    def __call__(self, velocity: complex, obstacles: Obstacles) -> tuple[complex, np.ndarray]:
        """`velocity`, turned to the nearest clear direction, and which obstacles it was turned for."""
        speed, side, self._side = abs(velocity), self._side, 0
        unturned = velocity, np.zeros(0, int)
        if speed < _SLOWEST or not len(obstacles.points):
            return unturned
        frame, look = velocity.conjugate() / speed, speed * _LOOK_TIME
        points, radii = obstacles.points * frame, obstacles.allowed_radii()
        distances = np.abs(points)
        near = obstacles.passable & (obstacles.least(distances - obstacles.radii) < 2 * look)
        blocking = near & (obstacles.least(_clear_runs(points, radii)) < (np.inf if side else look))
        if not blocking.any():
            return unturned
        counted, blocks = near[obstacles.owners], blocking[obstacles.owners]
        clear = _clear_turns(points[counted], radii[counted], np.where(blocks[counted], np.inf, look))
        if not clear.any():
            return unturned
        if obstacles.teammate[blocking].any():
            side = -1
        elif not side:
            beyond = obstacles.least(distances + obstacles.radii / 2)[blocking].max()
            drift = np.arctan2((obstacles.velocities[blocking] * frame).imag, speed).sum()
            walls = ~obstacles.passable[obstacles.owners]
            side = _roomier_side(clear, points[walls], radii[walls], beyond, drift)
        self._side = side
        return velocity * np.exp(1j * _STEP * side * _turn(clear, side)), np.flatnonzero(blocking)


def _turn(clear: np.ndarray, side: int) -> int:
    """The steps to the first clear direction on one side."""
    return int(clear[side * np.arange(_TURNS) % _TURNS].argmax())


def _roomier_side(clear: np.ndarray, walls: np.ndarray, radii: np.ndarray, beyond: float, drift: float) -> int:
    """The smaller turn, unless that way a wall comes before the robot is `beyond` the obstacle.

    An obstacle that crosses to the left, at the angle `drift`, would herd along a robot that went left of it.
    """
    costs = {}
    for side, bias in ((1, _RIGHT_BIAS), (-1, 0)):
        turn = _turn(clear, side)
        room = _clear_runs(walls * np.exp(-1j * _STEP * side * turn), radii).min(initial=beyond)
        costs[side] = turn + bias + _DRIFT_PRICE * side * drift + _TURNS * (1 - room / beyond)
    return min(costs, key=costs.__getitem__)


def _clear_runs(points: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """How far the robot can go along x before it meets the disc about each point."""
    depth = radii**2 - points.imag**2
    return np.where((depth > 0) & (points.real > 0), points.real - np.sqrt(np.maximum(depth, 0)), np.inf)


def _clear_turns(points: np.ndarray, radii: np.ndarray, looks: np.ndarray) -> np.ndarray:
    """For each direction, whether the robot would meet no disc within that disc's look. Each hides a fan of them."""
    distances = np.maximum(np.abs(points), 1e-9)
    tangents_squared = np.maximum(distances**2 - radii**2, 0)
    runs = np.maximum(np.minimum(looks, np.sqrt(tangents_squared)), 1e-9)
    half_fans = np.arccos(np.minimum((runs**2 + tangents_squared) / (2 * runs * distances), 1))
    bearings = np.angle(points) + 2 * np.pi
    first, after = np.floor((bearings - half_fans) / _STEP) + 1, np.ceil((bearings + half_fans) / _STEP)
    opened, closed = (np.bincount(ends.astype(int), minlength=2 * _TURNS) for ends in (first, np.maximum(first, after)))
    return ~np.cumsum(opened - closed).reshape(2, _TURNS).any(0)
