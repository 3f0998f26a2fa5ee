"""The layout of the command QP's constraints, which numpy fills on the robot and torch in training."""

from typing import NamedTuple

import numpy as np

GRAPH_SIZE = 12
COLUMNS = ("x", "y", "lever", "gap", "closing", "drift", "uncertainty", "softness", "share")
"""A constraint keeps one point of the robot away from one edge.

x, y: the unit normal towards safety, along the robot's heading and to its left.
lever: the point's speed along the normal for a unit yaw rate [m].
gap: from the edge to the footprint [m].
closing: how fast the gap shrinks now [m/s].
drift: the speed along the normal that would hold the gap steady [m/s].
uncertainty: the standard deviation of the gap [m].
softness: 0 for a hard constraint.
share: this robot's part of the responsibility. 0 switches the constraint off.
"""
RESPONSE_TIME = 0.35
"""The robot's velocity is taken to follow the command with this lag [s]."""
ESCAPE_SPEED = 0.4
"""The most that a constraint asks for beyond its drift, such as from inside a zone [m/s]."""
TOP_COMMAND = (1.0, 0.6, 1.0)
"""The QP asks for no more than this of a policy, unless the user's command does."""
LEAST_SPEED_SHARE = 0.6
"""However badly the robot tracks, it may be commanded this share of a speed limit."""
HARD_CONFIDENCE = 0.7
TRACKING_TIME, SMOOTHING_TIME = 2.0, 0.2
TRACKING_RANGE = (0.05, 0.25)
"""Bounds on the estimated tracking error [m/s]."""
ESCAPE_SOFTNESS = 0.01
"""Of the constraint that leads out of zones: all but hard, so that it yields to the barriers of other things."""


class Constraints(NamedTuple):
    """Any number of constraints, with their gains. Each field is (k,), and those of `COLUMNS` mean the same."""

    normal: np.ndarray
    """Complex, in the world's axes."""
    lever: np.ndarray
    gap: np.ndarray
    closing: np.ndarray
    drift: np.ndarray
    uncertainty: np.ndarray
    softness: np.ndarray
    share: np.ndarray
    margin: np.ndarray
    alpha: np.ndarray
    kappa: np.ndarray
    duty: np.ndarray
    """Which of the duties in view it is for, or −1 for the team."""

    @staticmethod
    def of(normal: np.ndarray, duty: int, **columns: np.ndarray | float) -> "Constraints":
        """A number stands for a column of it, and a column that is left out is zero."""
        rest = {name: np.zeros(len(normal)) + columns.get(name, 0.0) for name in Constraints._fields[1:-1]}
        return Constraints(normal, **rest, duty=np.full(len(normal), duty))

    def plus(self, other: "Constraints") -> "Constraints":
        return Constraints(*map(np.concatenate, zip(self, other, strict=True)))


NO_CONSTRAINTS = Constraints.of(np.zeros(0, complex), duty=-1)
