"""Regions from any of the files that docs/regions.md describes."""

from collections.abc import Mapping
from pathlib import Path

from safemind.command_filter.geojson import from_geojson, parse_json, to_geojson
from safemind.command_filter.images import IMAGE_SUFFIXES, beside
from safemind.command_filter.leftovers import Leftovers
from safemind.command_filter.masks import read_mask, states_polarity
from safemind.command_filter.regions import Region
from safemind.command_filter.ros_maps import YAML_SUFFIXES, description_of, read_ros_map
from safemind.common.errors import UserError
from safemind.common.files import read_text

__all__ = ["from_geojson", "load_regions", "to_geojson"]
_MAX_BYTES = 1 << 25


def load_regions(path: str | Path, geo_origin: Mapping[str, float] | None = None) -> list[Region]:
    """From GeoJSON, a ROS map's YAML or image, or a mask image. It warns of anything in the file that it does not use.

    `geo_origin` places GeoJSON that is in degrees: the `longitude` and `latitude` of the robot's frame, and its `yaw`.
    """
    path = Path(path).expanduser()
    is_geojson = path.suffix.lower() not in (*IMAGE_SUFFIXES, *YAML_SUFFIXES)
    text, leftovers = read_text(path, _MAX_BYTES) if is_geojson else "", Leftovers()
    try:
        if is_geojson:
            return from_geojson(parse_json(text), geo_origin, path)
        if geo_origin:
            raise UserError("geo_origin is only for GeoJSON.")
        regions = _read_grid(path, leftovers)
    except UserError as error:
        raise UserError(str(error) if str(path) in str(error) else f"{path}: {error}") from error
    leftovers.warn(path)
    return regions


def _read_grid(path: Path, leftovers: Leftovers) -> list[Region]:
    if path.suffix.lower() in YAML_SUFFIXES:
        return read_ros_map(path, leftovers)
    if not path.is_file():
        raise UserError(f"Cannot read {path}: there is no such file.")
    settings = beside(path, f"{path.stem}.toml")
    description = None if settings and states_polarity(settings) else description_of(path)
    if description and settings:
        leftovers.remark(f"It is read as {description.name} says, and {settings.name} is ignored.")
    if description:
        return read_ros_map(description, leftovers)
    if not settings:
        raise UserError(
            f"{path} needs {path.stem}.toml beside it, with resolution = metres per pixel and origin = [x, y], "
            "or else the YAML of a ROS map that names it."
        )
    return read_mask(path, settings, leftovers)
