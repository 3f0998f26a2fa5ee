"""Regions from a GeoJSON-style file, and back. docs/instructions.md describes it."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from safemind.common.errors import UserError, canonical
from safemind.common.files import read_text
from safemind.common.tables import Table
from safemind.semantics.masks import IMAGE_SUFFIXES, read_mask
from safemind.semantics.regions import MAX_REGIONS, Region

FORMAT_VERSION = 1
_DETAILS = ("velocity", "confidence", "uncertainty", "ceiling")
_MAX_BYTES = 1 << 23


def load_regions(path: str | Path) -> list[Region]:
    """From GeoJSON whose coordinates are metres in the world's frame, or from a mask image."""
    path = Path(path).expanduser()
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return read_mask(path)
    text = read_text(path, _MAX_BYTES)
    try:
        return from_geojson(json.loads(text))
    except (json.JSONDecodeError, RecursionError, UserError) as error:
        raise UserError(f"{path}: {error}") from error


def from_geojson(document: Any) -> list[Region]:
    table = Table(document)
    if (version := table.any("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise UserError(f"It has format {version!r}, and this SafeMind reads {FORMAT_VERSION}.")
    single = canonical("type", table.text("type"), ("FeatureCollection", "Feature")) == "Feature"
    features, regions = [document] if single else table.any("features"), list[Region]()
    if not isinstance(features, list):
        raise UserError("features must be a list.")
    for number, feature in enumerate(features, 1):
        try:
            regions += _regions_of(Table(feature))
        except UserError as error:
            raise UserError(f"Feature {number}: {error}") from error
        if len(regions) > MAX_REGIONS:
            raise UserError(f"It has more than the limit of {MAX_REGIONS} regions.")
    return regions


def _regions_of(feature: Table) -> Iterator[Region]:
    geometry, properties = Table(feature.mapping("geometry")), Table(feature.mapping("properties"))
    kind = canonical("geometry", geometry.text("type"), ("Point", "MultiPoint", "Polygon", "MultiPolygon"))
    label, details = properties.text("label"), {name: properties.any(name, None) for name in _DETAILS}
    parts = geometry.items("coordinates") if kind.startswith("Multi") else [geometry.items("coordinates")]
    try:
        for part in parts[: MAX_REGIONS + 1]:
            if kind.endswith("Point"):
                yield Region.circle(label, part[:2], properties.number("radius", 0, 1e4), **details)
            else:
                outline, *holes = ([point[:2] for point in ring] for ring in part)
                yield Region.polygon(label, outline, holes, **details)
    except UserError:
        raise
    except (TypeError, KeyError, ValueError) as error:
        raise UserError(f"Its coordinates are not nested as a {kind}'s are.") from error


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
