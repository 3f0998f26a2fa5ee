"""Regions as they are drawn: a solid, and the line that a rule keeps the robot from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from safemind.command_filter.duties import Duty
from safemind.command_filter.regions import Region

_PERSON, _OBSTACLE, _FLOOR, _ROOF = 1.6, 0.3, 0.012, 0.04
"""Regions have no height, so these are for show [m]."""
_RED, _AMBER, _BLUE = (0.85, 0.25, 0.2), (0.95, 0.65, 0.1), (0.3, 0.5, 0.8)


class Zone(NamedTuple):
    """At time zero."""

    region: Region
    vertices: np.ndarray
    faces: np.ndarray
    colour: tuple[float, float, float]
    margin: np.ndarray
    """(k, 2, 2) segments on the ground."""


def zones_of(regions: Sequence[Region], duties: Sequence[Duty]) -> list[Zone]:
    return [_zone(region, [duty for duty in duties if duty.region is region]) for region in regions]


def _zone(region: Region, duties: Sequence[Duty]) -> Zone:
    outline, *holes = region.loops()
    shape = shapely.Polygon(outline, holes).buffer(0)
    is_barred = any(duty.rule.kind == "keep_out" for duty in duties)
    if region.ceiling is not None:
        low, high, colour = region.ceiling, region.ceiling + _ROOF, _BLUE
    elif is_barred:
        low, high, colour = 0.0, _PERSON if any(duty.thing == "person" for duty in duties) else _OBSTACLE, _RED
    else:
        low, high, colour = 0.0, _FLOOR, _AMBER
    reach = max((duty.rule.distance or 0.0 for duty in duties if duty.rule.kind != "keep_in"), default=0.0)
    return Zone(region, *_prism(shape, low, high), colour, _edges(shape.buffer(reach, 8)))


def _edges(shape: shapely.Geometry) -> np.ndarray:
    """With the inside on their left."""
    rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape))))
    return np.concatenate([np.zeros((0, 2, 2)), *(np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings)])


def _prism(shape: shapely.Geometry, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    def at(points: np.ndarray, heights: list[float]) -> np.ndarray:
        return np.concatenate([points, np.broadcast_to(np.c_[heights], (len(points), 3, 1))], axis=2)

    pieces = shapely.orient_polygons(shapely.get_parts(shapely.constrained_delaunay_triangles(shape)))
    cap, edges = shapely.get_coordinates(pieces).reshape(-1, 4, 2)[:, :3], _edges(shape)
    walls = at(edges[:, [0, 1, 1]], [low, low, high]), at(edges[:, [0, 1, 0]], [low, high, high])
    vertices = np.concatenate([at(cap, [high] * 3), at(cap[:, ::-1], [low] * 3), *walls]).reshape(-1, 3)
    return vertices, np.arange(len(vertices)).reshape(-1, 3)
