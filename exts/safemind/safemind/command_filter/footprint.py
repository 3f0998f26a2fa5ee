"""The room that a walking robot takes up."""

from typing import NamedTuple

import numpy as np

from safemind.robots import Robot

_STRIDE = 0.25
"""How far beyond its place a foot reaches, as a share of the standing height."""


class Footprint(NamedTuple):
    """Three discs along the heading, which hold the feet. All in metres."""

    half_length: float
    radius: float
    top: float
    """Of the body, over the base's origin."""
    standing_height: float

    @staticmethod
    def of(robot: Robot) -> "Footprint":
        ahead, aside = np.abs(robot.default_foot_pos[:, :2]).max(0).tolist()
        tops = []
        for shape in robot.base.shapes:
            tilt = np.abs(shape.rotation[2])
            reach = tilt @ shape.size if shape.kind == "box" else shape.size[0] + tilt[2] * sum(shape.size[1:])
            tops.append(float(shape.position[2] + reach))
        return Footprint(
            ahead, aside + robot.foot_radius + _STRIDE * robot.standing_height, max(tops), robot.standing_height
        )

    @property
    def separation(self) -> float:
        """At which two robots cannot touch, whichever way they face."""
        return 2 * (self.half_length + self.radius)

    @property
    def offsets(self) -> np.ndarray:
        return np.array([-self.half_length, 0.0, self.half_length])
