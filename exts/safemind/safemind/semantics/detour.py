"""Steers round what is in the way. A barrier alone would stop the robot in front of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_STEP_DEGREES = 4.0
_TURNS = np.radians(np.arange(-180, 181, _STEP_DEGREES))
_AHEAD = len(_TURNS) // 2
_DIRECTIONS = np.stack([np.cos(_TURNS), np.sin(_TURNS)])
_LOOK_TIME = 1.5
_SLOWEST = 0.05
_RIGHT_BIAS = 3
"""In steps of `_TURNS`. It settles a head-on tie."""
_DRIFT_PRICE = 2 / np.radians(_STEP_DEGREES)
"""In such steps for each radian. The turn must be held for longer, too."""


class Obstacle(NamedTuple):
    points: np.ndarray
    """From the robot, (k, 2)."""
    radius: float
    """That the robot's centre keeps from each."""
    passable: bool = True
    """False for the edge of a zone that the robot must stay in: there is no way round it."""
    teammate: bool = False
    """It is always passed on the right. Two robots that chose opposite sides would walk off side by side."""
    velocity: np.ndarray = np.zeros(2)


class Detour:
    """It keeps to one side until the command is clear of the whole obstacle, which gets it out of pockets."""

    def __init__(self) -> None:
        self._side = 0

    def __call__(self, velocity: np.ndarray, obstacles: Sequence[Obstacle]) -> np.ndarray:
        """`velocity`, turned to the nearest clear direction."""
        speed = float(np.hypot(*velocity))
        if speed < _SLOWEST:
            self._side = 0
            return velocity
        frame = np.array([[velocity[0], -velocity[1]], [velocity[1], velocity[0]]]) / speed
        look, runs, beyond, drift = speed * _LOOK_TIME, np.full(len(_TURNS), np.inf), 0.0, 0.0
        for obstacle in (obstacle for obstacle in obstacles if obstacle.passable):
            nearest = np.sqrt((obstacle.points**2).sum(1).min())
            if nearest - obstacle.radius < 2 * look:
                own = _clear_runs(obstacle.points @ frame, obstacle.radius)
                if own[_AHEAD] < (np.inf if self._side else look):
                    own, beyond = np.where(np.isfinite(own), 0.0, own), max(beyond, nearest + obstacle.radius / 2)
                    drift += np.arctan2(obstacle.velocity @ frame[:, 1], speed)
                    self._side = -1 if obstacle.teammate else self._side
                runs = np.minimum(runs, own)
        if not beyond or (runs < look).all():
            self._side = 0
            return velocity
        self._side = self._side or _roomier_side(runs >= look, obstacles, frame, beyond, drift)
        return speed * frame @ _DIRECTIONS[:, (_AHEAD + self._side * _turn(runs >= look, self._side)) % (2 * _AHEAD)]


def _turn(clear: np.ndarray, side: int) -> int:
    """The steps to the first clear direction on one side."""
    return int(clear[(_AHEAD + side * np.arange(2 * _AHEAD)) % (2 * _AHEAD)].argmax())


def _roomier_side(
    clear: np.ndarray, obstacles: Sequence[Obstacle], frame: np.ndarray, beyond: float, drift: float
) -> int:
    """The smaller turn, unless that way a zone's edge comes before the robot is `beyond` the obstacle.

    An obstacle that crosses to the left, at the angle `drift`, would herd along a robot that went left of it.
    """
    edges = [_clear_runs(edge.points @ frame, edge.radius) for edge in obstacles if not edge.passable]
    costs = {}
    for side, bias in ((1, _RIGHT_BIAS), (-1, 0)):
        turn = _turn(clear, side)
        room = min((runs[(_AHEAD + side * turn) % (2 * _AHEAD)] for runs in edges), default=beyond)
        costs[side] = turn + bias + _DRIFT_PRICE * side * drift + 2 * _AHEAD * max(0.0, 1 - room / beyond)
    return min(costs, key=costs.__getitem__)


def _clear_runs(points: np.ndarray, radius: float) -> np.ndarray:
    """How far the robot can go in each direction. If it is already too near, it may come no nearer."""
    squares = (points**2).sum(1, keepdims=True)
    along = points @ _DIRECTIONS
    depth = min(radius**2, squares.min()) - squares + along**2
    return np.where((depth > 0) & (along > 0), along - np.sqrt(depth.clip(min=0)), np.inf).min(0)
