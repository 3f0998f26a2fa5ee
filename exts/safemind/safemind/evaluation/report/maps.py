"""Regions and the robots' paths, seen from above."""

from typing import Any

import numpy as np

from safemind.command_filter.region_files import from_geojson
from safemind.command_filter.regions import Region


def draw_map(axes: Any, maps: list[dict[str, Any]], scenario: dict[str, Any], colours: dict[str, str]) -> None:
    """The episodes of `maps` share their regions."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    labelled: set[str] = set()
    for region in from_geojson(scenario["regions"]) + from_geojson(maps[0]["regions"]):
        loops = [Path(np.r_[loop, loop[:1]], closed=True) for loop in _oriented(region)]
        axes.add_patch(PathPatch(Path.make_compound_path(*loops), facecolor="#f2c14e55", edgecolor="#a1790b"))
        centre = region.extent[0]
        axes.text(*centre, region.label, ha="center", va="center", fontsize=8, parse_math=False, clip_on=True)
        if region.velocity.any():
            axes.plot(*np.stack([centre, centre + region.velocity * scenario["duration"]]).T, ":", color="#a1790b")
    for shown in maps:
        method, path = shown["method"], np.array(shown["path"])
        axes.plot(*path.T, color=colours.get(method), label=None if method in labelled else method)
        axes.plot(*path[-1], "o", color=colours.get(method), markersize=4)
        labelled.add(method)
    axes.set_aspect("equal", adjustable="datalim")


def _oriented(region: Region) -> list[np.ndarray]:
    """Holes run against the outline, so that they are left unfilled."""
    loops = region.loops()
    clockwise = [
        (loop[:, 0] * np.roll(loop[:, 1], -1) - np.roll(loop[:, 0], -1) * loop[:, 1]).sum() < 0 for loop in loops
    ]
    return [loop if clockwise[index] == (index > 0) else loop[::-1] for index, loop in enumerate(loops)]
