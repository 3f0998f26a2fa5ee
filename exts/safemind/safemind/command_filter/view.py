"""The part of a scene that is in sight, measured from the robot's footprint. Vectors are complex, in world axes."""

from typing import NamedTuple

import numpy as np

from safemind.command_filter.outlines import CAPSULE, from_segments, joined
from safemind.command_filter.scene import Scene
from safemind.command_filter.staleness import widening

CENTRE = 1
"""Which of the footprint's three discs is the middle one."""


class View(NamedTuple):
    """Of r regions, with m capsules and n duties."""

    regions: np.ndarray
    """(r,) `REGION` records."""
    stale: np.ndarray
    """(r,) How much wider each one's margin is for its age [m]."""
    distances: np.ndarray
    """(3, r) From each disc's centre. Negative is inside."""
    inside: np.ndarray
    """(3, r) Whether each disc's centre is in each polygon."""
    surrounds: np.ndarray
    """(r,) Whether the robot is in one of its holes, as it is in the walls of a room."""
    capsules: np.ndarray
    """(m,) `CAPSULE` records, placed relative to the robot. Their `region` counts in `regions`."""
    spans: np.ndarray
    """(m,) From each one's start to its end, free of the rounding of that shift."""
    vectors: np.ndarray
    """(3, m) To each disc's centre from the nearest point of each capsule's segment."""
    lengths: np.ndarray
    """(3, m) Those distances, less the capsules' thickness."""
    duties: np.ndarray
    """(n,) `DUTY` records. Their `region` counts in `regions`."""
    duty_indices: np.ndarray
    """(n,) Their places in the scene."""
    top_speed: float
    """At which the regions that there was no time to look at cannot matter [m/s]."""


def look(scene: Scene, position: complex, discs: np.ndarray, mapped_age: float, perceived_age: float) -> View:
    """`discs` are relative to `position`."""
    table, duties = scene.regions, scene.duty_table
    shifts, moving = np.zeros(len(table), complex), scene.moving
    if len(moving):
        shifts[moving] = np.where(table["perceived"][moving], perceived_age, mapped_age) * table["velocity"][moving]
    places = position - shifts
    offsets: np.ndarray = places - table["centre"]
    distances: np.ndarray = np.abs(offsets)
    in_sight = distances[duties["region"]] < scene.sights
    wanted = np.zeros(len(table), bool)
    wanted[duties["region"][in_sight]] = True

    parts, top_speed = [np.zeros(0, CAPSULE)], np.inf
    for outlines, own in scene.outlines:
        found = outlines.look(places[own], scene.reaches[own], wanted[own])
        for part in found.capsules if own.start else []:
            part["region"] += own.start
        parts, top_speed = [*parts, *found.capsules], min(top_speed, found.top_speed)
    capsules = joined(parts)
    centres = (position + discs)[:, None] - shifts[capsules["region"]]
    vectors, crossed = from_segments(capsules["start"], capsules["end"], centres), _crossed(capsules, centres)
    spans = capsules["end"] - capsules["start"]
    capsules["start"] -= centres[CENTRE]
    capsules["end"] -= centres[CENTRE]

    seen = np.zeros(len(table), bool)
    seen[capsules["region"]] = True
    kept, renumbered = seen.nonzero()[0], np.zeros(len(table), int)
    renumbered[kept], regions = np.arange(len(kept)), table.take(kept)
    capsules["region"] = owners = renumbered[capsules["region"]]
    lengths = np.abs(vectors) - capsules["thickness"]
    cells = owners + len(regions) * np.arange(len(discs))[:, None]
    nearest = np.full(len(discs) * len(regions), np.inf)
    np.minimum.at(nearest, cells.ravel(), lengths.ravel())
    inside = (np.bincount(cells[crossed], minlength=len(nearest)) & 1).astype(bool).reshape(len(discs), -1)
    surrounds = (np.bincount(owners[crossed[CENTRE] & capsules["in_hole"]], minlength=len(regions)) & 1).astype(bool)
    distances = np.where(inside, -1, 1) * nearest.reshape(inside.shape) - regions["radius"]

    indices = (in_sight & seen[duties["region"]]).nonzero()[0]
    if scene.areas.duties:
        depths = distances[CENTRE, renumbered[duties["region"][indices]]]
        indices = _with_best_areas(indices, duties["area_rule"][indices], depths)
    duties = duties.take(indices)
    duties["region"] = renumbered[duties["region"]]
    stale = np.where(regions["mobile"], widening(perceived_age, True), widening(perceived_age, False))
    stale *= regions["perceived"]
    return View(
        regions, stale, distances, inside, surrounds, capsules, spans, vectors, lengths, duties, indices, top_speed
    )


def _crossed(capsules: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which segments a ray along x from (3, m) points crosses. A point is inside rings that it crosses an odd time."""
    starts, ends = capsules["start"], capsules["end"]
    rising, falling = points.imag >= starts.imag, points.imag >= ends.imag
    left = ((points - starts) * (ends - starts).conj()).imag > 0
    return (rising != falling) & (left == rising) & ~capsules["whole"]


def _with_best_areas(indices: np.ndarray, area_rules: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The separate areas of one rule are alternatives, so only the one that the robot is deepest in counts."""
    kept = area_rules < 0
    for rule in set(area_rules[~kept].tolist()):
        kept[np.where(area_rules == rule, distances, np.inf).argmin()] = True
    return indices[kept]
