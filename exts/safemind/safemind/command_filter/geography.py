"""Longitude and latitude: telling them from metres, and projecting them about an origin."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from safemind.common.errors import UserError
from safemind.common.rotations import turned
from safemind.common.tables import Table

_EQUATOR_RADIUS = 6378137.0
"""Of WGS 84 [m]."""
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_FARTHEST = 50e3
"""From the origin [m]."""
_SITE = 0.05
"""A site is smaller than this in degrees (5 km), and larger in metres."""
_SHAPE = 0.01
"""The same for one shape."""
_DECIMALS, _FAR_OUT = 3, 20.0
"""A lone point with more decimals than this, and this far from zero, is taken for a place on the globe."""


class Origin(NamedTuple):
    """Where the robot's frame lies on the globe."""

    longitude: float
    latitude: float
    """[°]"""
    yaw: float
    """Of the x axis, anticlockwise from east [rad]."""

    @staticmethod
    def of(values: Mapping[str, float]) -> "Origin":
        table = Table(values)
        origin = Origin(
            table.number("longitude", -180, 180),
            table.number("latitude", -90, 90),
            table.number("yaw", -2 * np.pi, 2 * np.pi, 0.0),
        )
        table.finish()
        return origin

    def project(self, degrees: np.ndarray) -> np.ndarray:
        """From (k, 2) longitudes and latitudes to metres, on the plane that touches the globe at the origin."""
        offsets = _from_earths_centre(degrees) - _from_earths_centre(np.array([[self.longitude, self.latitude]]))
        if not are_on_globe(degrees) or np.linalg.norm(offsets, axis=1).max() > _FARTHEST:
            raise UserError(
                f"It lies over {_FARTHEST / 1e3:g} km from geo_origin. Coordinates must be longitude, then latitude."
            )
        longitude, latitude = np.radians([self.longitude, self.latitude])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        north = np.array(
            [-np.sin(latitude) * np.cos(longitude), -np.sin(latitude) * np.sin(longitude), np.cos(latitude)]
        )
        return turned(np.c_[offsets @ east, offsets @ north], np.array(-self.yaw))


def _from_earths_centre(degrees: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(degrees).T
    radius = _EQUATOR_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    from_axis, height = radius * np.cos(latitude), radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    return np.c_[from_axis * np.cos(longitude), from_axis * np.sin(longitude), height]


def are_on_globe(points: np.ndarray) -> bool:
    return bool((np.abs(points) <= (180, 90)).all())


def look_like_degrees(shapes: Sequence[np.ndarray], own_format: bool) -> bool:
    """By their size, as no robot's region is millimetres across. `own_format` gives them the benefit of doubt."""
    points = np.concatenate(shapes)
    sizes = np.array([np.ptp(shape, axis=0).max() for shape in shapes if np.abs(shape).max() <= 180])
    sizes = sizes[sizes > 0]
    if not own_format and (sizes < _SHAPE / 5).any():
        return True
    if np.abs(points).max() > 180:
        return False
    spread = np.ptp(points, axis=0).max()
    if len(sizes):
        return bool(spread < _SITE or sizes.max() < _SHAPE)
    if own_format or spread >= _SITE:
        return False
    return bool(spread > 0 or ((points.round(_DECIMALS) != points).any() and np.hypot(*points[0]) > _FAR_OUT))
