"""Checks `base_pos` against the distance that the robot has walked."""

import cmath
import math

import numpy as np

from safemind.command_filter.filter import Situation

FROZEN = "stopped, as base_pos does not follow the robot's walking: its odometry or localisation looks frozen"
_MOVED = 0.05
"""A pose that has moved this far is alive [m]."""
_LAG = 0.1
"""Once the robot has walked this far from a pose that stands still, its place is found by dead reckoning [m]."""
_LONGEST_WALK, _LONGEST_WAIT = 0.25, 0.5
"""Past both, the place is unknown: [m] and [s]."""
_FADE_TIME = 10.0
"""A standing robot's velocity has a bias, which must not add up to a walk [s]."""


class PlaceCheck:
    """Places are in the world's plane, as complex numbers."""

    def __init__(self) -> None:
        self._anchor, self._walked, self._age = complex(math.nan), 0j, 0.0
        self.is_frozen = False

    def __call__(self, now: Situation, elapsed: float) -> Situation:
        """With the robot's best known position. `is_frozen` then holds until the pose moves again."""
        given, step = complex(*now.position), cmath.rect(elapsed, now.yaw) * complex(*now.velocity)
        if not (cmath.isfinite(given) and cmath.isfinite(step)):
            return now
        # A source that has lost the robot may report the origin, which no moving robot hits exactly.
        is_lost = given == 0
        if cmath.isnan(self._anchor) or (abs(given - self._anchor) > _MOVED and not is_lost):
            self._anchor, self._walked, self._age, self.is_frozen = given, 0j, 0.0, False
            return now
        self._walked, self._age = self._walked * math.exp(-elapsed / _FADE_TIME) + step, self._age + elapsed
        self.is_frozen |= abs(self._walked) > _LONGEST_WALK and self._age > _LONGEST_WAIT
        place = self._anchor + self._walked if abs(self._walked) > _LAG or is_lost else given
        return now._replace(position=np.array([place.real, place.imag]))
