"""Regions from GeoJSON, and back. docs/regions.md describes it."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from safemind.command_filter.areas import polygons_in, rings_of
from safemind.command_filter.geography import Origin, look_like_degrees
from safemind.command_filter.labels import read_label
from safemind.command_filter.leftovers import Leftovers
from safemind.command_filter.regions import MAX_RINGS, Region, check_size, checked, is_hole_of
from safemind.common.errors import UserError, canonical
from safemind.common.tables import Table

FORMAT_VERSION = 1
_DETAILS = ("velocity", "confidence", "uncertainty", "ceiling")
_SHAPES = ("Point", "LineString", "Polygon")
_GEOMETRIES = (*_SHAPES, *(f"Multi{shape}" for shape in _SHAPES), "GeometryCollection")
_FRAME_KEYS = ("format_version", "crs", "geo_origin", "units")
_BOOKKEEPING = re.compile(
    r"(f|g|object|ogc_f)?id|bbox|(stroke|fill|marker)([-_]\w+)?|(x|xy|z)_coordinate_resolution|shape_(area|leng(th)?)",
    re.IGNORECASE,
)
"""What tools add for their own use: numbers, bounds and the style of drawing."""
_LINE_WIDTH = 0.05
"""[m]"""
_LARGEST_SITE = 0.5
"""In degrees."""


class _Shape(NamedTuple):
    feature: int
    kind: str
    rings: list[np.ndarray]
    """A point, a line's points, or a polygon's rings."""
    properties: dict[str, Any]


def parse_json(text: str) -> Any:
    """Several values in a row, as GeoJSON sequences have them, become a list."""
    decoder, values, end = json.JSONDecoder(object_pairs_hook=_without_repeats), list[Any](), 0
    try:
        while (start := re.compile(r"[^\s\x1e]").search(text, end)) or not values:
            value, end = decoder.raw_decode(text, start.start() if start else 0)
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise UserError(f"It is not valid JSON. {error}") from error
    return values[0] if len(values) == 1 else values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if values.setdefault(key, value) != value:
            raise UserError(f"{key!r:.40} is given twice.")
    return values


def from_geojson(
    document: Any, geo_origin: Mapping[str, float] | None = None, source: object = "regions"
) -> list[Region]:
    """`source` names it in a warning."""
    document = {"type": "FeatureCollection", "features": document} if isinstance(document, list) else document
    table, leftovers, shapes, regions = Table(document), Leftovers(), list[_Shape](), list[Region]()
    if (version := table.any("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise UserError(f"It has format {version!r}, and this SafeMind reads {FORMAT_VERSION}.")
    if canonical("type", table.text("type"), ("FeatureCollection", "Feature", *_GEOMETRIES)) == "FeatureCollection":
        features = table.any("features")
        leftovers.keys(_meaningful(document), ("type", "features", "name", *_FRAME_KEYS))
    else:
        features = [{key: value for key, value in document.items() if key.casefold() not in _FRAME_KEYS}]
    if not isinstance(features, list):
        raise UserError("features must be a list.")

    number = 0
    try:
        for number, feature in enumerate(features, 1):
            for shape in _shapes_of(feature, number, leftovers):
                shapes.append(shape)
                if len(shapes) > MAX_RINGS:
                    raise UserError(f"It passes the limit of {MAX_RINGS:,} regions.")
        number = 0
        origin = _origin(table, geo_origin, shapes, leftovers)
        for shape in shapes:
            number = shape.feature
            regions += _regions_of(
                shape._replace(rings=[*map(origin.project, shape.rings)]) if origin else shape, leftovers
            )
    except UserError as error:
        raise UserError(f"Feature {number}: {error}" if number else str(error)) from error
    check_size(regions)
    leftovers.warn(source)
    return regions


def _meaningful(values: Mapping[str, Any]) -> dict[str, Any]:
    """Tools write an empty field as null or as an empty string."""
    return {key: value for key, value in values.items() if value not in (None, "") and not _BOOKKEEPING.fullmatch(key)}


def _shapes_of(feature: Any, number: int, leftovers: Leftovers) -> Iterator[_Shape]:
    table, properties = Table(feature), {}
    pending = [feature]
    if canonical("type", table.text("type", "Feature"), ("Feature", *_GEOMETRIES)) == "Feature":
        leftovers.keys(_meaningful(feature), ("type", "geometry", "properties"))
        pending = [table.mapping("geometry")]
        # Some tools write no properties as an empty list.
        properties = _meaningful(table.mapping("properties") if table.any("properties", None) else {})
    while pending:
        geometry = Table(given := pending.pop(0))
        kind = canonical("geometry", geometry.text("type"), _GEOMETRIES) if given else ""
        member = "geometries" if kind == "GeometryCollection" else "coordinates"
        leftovers.keys(_meaningful(given), ("type", member))
        if not kind or geometry.any(member) == []:
            leftovers.remark(f"Feature {number} has no shape, and is left out.")
        elif kind == "GeometryCollection":
            pending += geometry.items(member)
        else:
            shape = kind.removeprefix("Multi")
            for part in [geometry.items(member)] if kind == shape else geometry.items(member):
                rings = {"Point": [[part]], "LineString": [part], "Polygon": part}[shape]
                yield _Shape(number, shape, _planar(rings, kind, leftovers), properties)


def _planar(rings: Any, kind: str, leftovers: Leftovers) -> list[np.ndarray]:
    try:
        arrays = [np.array([point[:2] for point in ring], float) for ring in rings]
        nested = bool(arrays) and all(array.ndim == 2 and array.shape[1] == 2 for array in arrays)
    except (TypeError, KeyError, ValueError, OverflowError):
        nested = False
    if not nested:
        raise UserError(f"Its coordinates are not nested as a {kind}'s are, or are not numbers.")
    if not all(np.isfinite(array).all() for array in arrays):
        raise UserError("Its coordinates must be finite numbers.")
    if any(any(point[2:]) for ring in rings for point in ring):
        leftovers.remark("Heights in its coordinates are ignored: each region stands on the ground.")
    return arrays


def _origin(
    table: Table, given: Mapping[str, float] | None, shapes: list[_Shape], leftovers: Leftovers
) -> Origin | None:
    """None if the coordinates are metres."""
    if stated := given or table.mapping("geo_origin"):
        return Origin.of(stated)
    if units := table.text("units", ""):
        canonical("units", units, ("m", "metre", "metres", "meter", "meters"))
    if units or not shapes:
        return None
    system, outlines = json.dumps(table.any("crs", ""), default=str), [shape.rings[0] for shape in shapes]
    if re.search(r"\b(3857|900913|102100)\b", system):
        raise UserError("Its crs is Web Mercator, whose unit is not a metre. Export it in longitude and latitude.")
    fits_globe = (
        bool(re.search(r"CRS:?8[34]|\b4\d{3}\b", system))
        and np.ptp(np.concatenate(outlines), axis=0).max() < _LARGEST_SITE
    )
    if fits_globe or look_like_degrees(outlines, own_format=table.any("format_version", None) is not None):
        raise UserError(
            "Its coordinates look like degrees of longitude and latitude, not metres. Say where the robot's frame "
            'begins, with "geo_origin": {"longitude": …, "latitude": …} beside "type". If they are metres, add '
            '"units": "m".'
        )
    if table.any("crs", None):
        leftovers.remark(f"Its crs, {system:.120}, is ignored: coordinates are taken as metres in the robot's frame.")
    return None


def _regions_of(shape: _Shape, leftovers: Leftovers) -> Iterator[Region]:
    properties, size_key = Table(shape.properties), {"Point": "radius", "LineString": "width"}.get(shape.kind, "label")
    label_key = "name" if properties.any("label", None) is None else "label"
    leftovers.keys(shape.properties, ("label", label_key, size_key, *_DETAILS))
    label, details = properties.any(label_key, "obstacle"), {name: properties.any(name, None) for name in _DETAILS}
    label = str(label) if type(label) in (int, float) else label
    if shape.kind == "Point":
        if properties.any("radius", None) is None:
            leftovers.remark(f"Feature {shape.feature} has no radius, and is taken as a bare point.")
        yield Region.circle(label, shape.rings[0][0], properties.any("radius", 0.0), **details)
    elif shape.kind == "LineString":
        width = float(checked("width", properties.any("width", _LINE_WIDTH), (), 1e-3, 1e4))
        line = shapely.LineString(np.r_[shape.rings[0], shape.rings[0][-1:]])
        for outline, *holes in map(rings_of, polygons_in(line.buffer(width / 2, quad_segs=4))):
            yield Region.polygon(label, outline, holes, **details)
        if properties.any("width", None) is None and not read_label(label).dangers:
            leftovers.remark(f"Feature {shape.feature} has no width, and is taken as {_LINE_WIDTH:g} m wide.")
    else:
        for outline, *holes in _polygons(shape, leftovers):
            yield Region.polygon(label, outline, holes, **details)


def _polygons(shape: _Shape, leftovers: Leftovers) -> list[list[np.ndarray]]:
    """Each one's outline and holes."""
    outline, *rings = shape.rings
    if min(map(len, shape.rings)) < 3:
        return [shape.rings]
    polygons = [[outline]]
    for ring, is_hole in zip(rings, is_hole_of(outline, rings), strict=True):
        if is_hole:
            polygons[0].append(ring)
        else:
            polygons.append([ring])
            leftovers.remark(f"Feature {shape.feature} has a ring outside its first, which is taken as another region.")
    for face in _twice_enclosed(outline):
        polygons.append(list(rings_of(face)))
        leftovers.remark(f"Feature {shape.feature} crosses itself. All that its outline goes round counts.")
    return polygons


def _twice_enclosed(outline: np.ndarray) -> Iterator[shapely.Polygon]:
    """What an outline winds round an even number of times, which a `Region` would take for outside."""
    ring = shapely.LinearRing(outline)
    for face in [] if ring.is_simple else polygons_in(shapely.polygonize([shapely.union_all([ring])])):
        offsets = (outline - shapely.get_coordinates(face.representative_point())) @ np.array([1, 1j])
        windings = round(np.angle(np.roll(offsets, -1) * offsets.conj()).sum() / (2 * np.pi))
        if windings and windings % 2 == 0:
            yield face


def to_geojson(regions: Sequence[Region]) -> dict[str, Any]:
    """All but their appearance."""
    features = []
    for region in regions:
        properties = {"label": region.label} | {name: getattr(region, name) for name in _DETAILS}
        properties["velocity"] = region.velocity.tolist()
        geometry = {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()] for ring in region.rings]}
        if region.is_circle:
            geometry, properties["radius"] = (
                {"type": "Point", "coordinates": region.rings[0][0].tolist()},
                region.radius,
            )
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    return {"type": "FeatureCollection", "format_version": FORMAT_VERSION, "features": features}
