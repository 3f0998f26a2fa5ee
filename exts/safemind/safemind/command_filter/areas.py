"""Regions that touch or overlap make one area, with no edge between them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from safemind.command_filter.regions import Region

_SEAM = 0.01
"""Regions this near each other count as touching [m]."""
_CIRCLE_SEGMENTS = 16
"""To a quarter turn."""


def united(regions: Sequence[Region]) -> list[tuple[Region, np.ndarray]]:
    """Each area, and the indices of its parts. The regions must move alike.

    An area is as sure as the surest of its parts, and as uncertain in place as the most uncertain.
    """
    if len(regions) < 2:
        return [(region, np.array([0])) for region in regions]
    shapes = np.array([shape_of(region) for region in regions])
    grown = shapely.get_parts(shapely.union_all(shapely.buffer(shapes, _SEAM / 2, join_style="mitre")))
    index, areas = shapely.STRtree(shapes), []
    for shape in grown:
        members = np.sort(index.query(shape, "intersects"))
        parts = [regions[member] for member in members]
        if len(parts) == 1:
            areas.append((parts[0], members))
            continue
        confidence, uncertainty = max(part.confidence for part in parts), max(part.uncertainty for part in parts)
        template = replace(parts[0], radius=0.0, confidence=confidence, uncertainty=uncertainty, ceiling=None)
        for piece in polygons_in(shape.buffer(-_SEAM / 2, join_style="mitre")):
            areas.append((replace(template, rings=rings_of(piece)), members))
    # A region of several separate pieces, as a figure of eight, is met once for each.
    return list({id(area): (area, members) for area, members in areas}.values())


def shape_of(region: Region) -> shapely.Geometry:
    if region.is_circle:
        return shapely.Point(region.rings[0][0]).buffer(max(region.radius, _SEAM / 10), _CIRCLE_SEGMENTS)
    return shapely.make_valid(shapely.Polygon(region.rings[0], region.rings[1:]))


def polygons_in(shape: shapely.Geometry) -> list[shapely.Polygon]:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return [part for part in parts if isinstance(part, shapely.Polygon) and not part.is_empty]


def rings_of(polygon: shapely.Polygon) -> tuple[np.ndarray, ...]:
    """Its outline and then its holes, as a `Region` holds them."""
    return tuple(shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(polygon))
