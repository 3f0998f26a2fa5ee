"""A ROS occupancy map or keep-out mask: an image, and the YAML that tells map_server how to read it."""

import contextlib
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import yaml

from safemind.command_filter.images import Pixels, beside, read_pixels
from safemind.command_filter.leftovers import Leftovers
from safemind.command_filter.masks import ROS_UNKNOWN, patches
from safemind.command_filter.regions import Region, check_size, checked
from safemind.common.errors import UserError, canonical
from safemind.common.files import read_text
from safemind.common.rotations import turned
from safemind.common.tables import Table

YAML_SUFFIXES = (".yaml", ".yml")
_KEYS = ("image", "resolution", "origin", "negate", "occupied_thresh", "free_thresh", "mode", "label", "unknown")
_FLAGS = {"0": False, "1": True, "false": False, "true": True, "no": False, "yes": True}
_MAX_BYTES = 1 << 16
_FULL = 100
"""An occupied cell, in an occupancy grid."""


def read_ros_map(path: Path, leftovers: Leftovers) -> list[Region]:
    """Occupied and unknown cells are sure regions. One between free and occupied has its occupancy as confidence."""
    values = _read_yaml(path)
    leftovers.keys(values, _KEYS)
    table = Table(values)
    cell, label = table.number("resolution", 1e-4, 100), table.text("label", "obstacle")
    origin = table.items("origin")
    if len(origin) != 3:
        raise UserError(f"origin must be [x, y, yaw], not {origin!r:.80}.")
    corner = checked("origin", origin[:2], (2,), -1e7, 1e7)
    yaw = checked("The origin's yaw, in radians,", origin[2], (), -2 * np.pi - 0.01, 2 * np.pi + 0.01)

    occupancy = _occupancy(read_pixels(_image_path(path, table.text("image"), leftovers), leftovers), table)
    occupancy[np.isnan(occupancy)] = canonical("unknown", table.text("unknown", "avoid"), ("avoid", "free")) == "avoid"
    regions = occupancy_regions(occupancy, cell, label)
    return [replace(region, rings=tuple(corner + turned(ring, yaw) for ring in region.rings)) for region in regions]


def occupancy_regions(occupancy: np.ndarray, cell: float, label: str) -> list[Region]:
    """Of cells from 0 to 1, whose rows run from the top down. The lower left corner is at the origin."""
    partial, corner = np.where(occupancy < 1, occupancy, 0), np.zeros(2)
    regions = patches(occupancy == 1, None, cell, corner, label) + patches(partial > 0, partial, cell, corner, label)
    check_size(regions)
    return regions


def description_of(image: Path) -> Path | None:
    """The YAML beside an image that names it. One of the same name comes first."""
    candidates = [path for path in sorted(image.parent.iterdir()) if path.suffix.lower() in YAML_SUFFIXES]
    namesakes = [path for path in candidates if path.stem.casefold() == image.stem.casefold()]
    found = [path for path in namesakes if _names(path, image)]
    for path in [] if found else candidates:
        with contextlib.suppress(UserError):
            found += [path] if _names(path, image) else []
    if len(found) > 1:
        raise UserError(f"Both {found[0].name} and {found[1].name} describe it. Load one of those.")
    return found[0] if found else None


def _names(description: Path, image: Path) -> bool:
    return PureWindowsPath(Table(_read_yaml(description)).text("image", "")).name.casefold() == image.name.casefold()


def _read_yaml(path: Path) -> dict[str, Any]:
    """From the syntax tree, in which a repeated key shows. And map_server takes 5e-2 for a number, as YAML 1.2 does."""

    def plain(node: yaml.Node, depth: int = 0) -> Any:
        if isinstance(node, yaml.SequenceNode) and not depth:
            return [plain(item, 1) for item in node.value]
        if not isinstance(node, yaml.ScalarNode):
            return {}
        try:
            return float(node.value)
        except ValueError:
            return node.value

    try:
        root = yaml.compose(read_text(path, _MAX_BYTES).replace("\t", " "), yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise UserError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(root, yaml.MappingNode):
        raise UserError(f"{path} is not the YAML of a ROS map, which gives {', '.join(_KEYS[:6])}.")
    values: dict[str, Any] = {}
    for key, value in ((str(plain(key)), plain(value)) for key, value in root.value):
        if key in values and values[key] != value:
            raise UserError(f"{path} gives {key} twice.")
        values[key] = value
    return values


def _image_path(description: Path, named: str, leftovers: Leftovers) -> Path:
    if (path := description.parent / named.replace("\\", "/")).is_file():
        return path
    # map_saver writes a path of the computer that it ran on.
    if not (found := beside(description, path.name)):
        raise UserError(f"Its image, {named}, is not there.")
    if found.name.casefold() != named.casefold():
        leftovers.remark(f"Its image, {named}, is not there, so {found.name} beside it is read.")
    return found


def _occupancy(pixels: Pixels, table: Table) -> np.ndarray:
    """From 0 to 1, with NaN for unknown."""
    mode = canonical("mode", table.text("mode", "trinary"), ("trinary", "scale", "raw"))
    negate = _FLAGS[canonical("negate", str(table.any("negate")).removesuffix(".0"), _FLAGS)]
    occupied, free = table.number("occupied_thresh", 0, 1), table.number("free_thresh", 0, 1)
    shade = pixels.channels.mean(2) / pixels.white
    darkness = shade if negate else 1 - shade
    if mode == "raw":
        if negate:
            raise UserError("ROS 1 and ROS 2 read mode: raw with negate: 1 differently. Invert the image instead.")
        percent = np.rint(shade * 255)
        occupancy = np.where(percent <= _FULL, percent / _FULL, np.nan)
    else:
        if free > occupied:
            raise UserError("free_thresh is above occupied_thresh. Are they swapped?")
        between = np.rint(_FULL * (darkness - free) / max(occupied - free, 1e-9)) / _FULL if mode == "scale" else np.nan
        # Exactly black is occupied, and exactly white free, even with thresholds of 1 and 0.
        occupancy = np.where(darkness >= occupied, 1.0, np.where((darkness < free) | (darkness == 0), 0.0, between))
        # ROS's map saver draws unknown cells in this grey, and then writes a free_thresh that reads them as free.
        if mode == "trinary" and not negate:
            occupancy[(pixels.channels[..., 0] == ROS_UNKNOWN) & (occupancy == 0)] = np.nan
    return np.where((pixels.opacity < 1) & (occupancy != 1), np.nan, occupancy)
