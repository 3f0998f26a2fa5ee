"""Regions from a top-down image in which hazards are bright, or in which each pixel is a class's number."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safemind.command_filter.images import MAX_PIXELS, Pixels, read_pixels
from safemind.command_filter.leftovers import Leftovers
from safemind.command_filter.regions import MAX_RINGS, MAX_VERTICES, Region, check_size, checked
from safemind.common.errors import UserError
from safemind.common.files import read_toml
from safemind.common.tables import Table

FORMAT_VERSION = 1
ROS_UNKNOWN, _ROS_FREE = 205, 254
"""The grey levels that ROS saves. Occupied is 0."""
_THRESHOLD = 0.25
_MOST_CLASSES = 32
"""An image with more levels than this shows degrees of belief."""
_FRINGE = 2
"""Dim pixels this near a patch are its blurred edge."""


def regions_from_mask(
    mask: ArrayLike, resolution: float, origin: ArrayLike = (0, 0), label: str = "hazard"
) -> list[Region]:
    """One polygon for each patch brighter than a quarter. Its confidence is the patch's greatest brightness.

    `mask` holds values from 0 to 1, with x to the right and y upwards, `resolution` metres to a pixel, and its lower
    left corner at `origin`.
    """
    values, cell = np.asarray(mask), float(checked("resolution", resolution, (), 1e-4, 100))
    if values.ndim != 2 or not 0 < values.size <= MAX_PIXELS or values.dtype.kind not in "buif":
        raise UserError(f"A mask must be a 2-D array of at most {MAX_PIXELS:,} numbers, not of shape {values.shape}.")
    if not ((values >= 0) & (values <= 1)).all():
        raise UserError("A mask's values must be from 0 to 1. For a class's number, pass mask == number.")
    return patches(values > _THRESHOLD, values, cell, checked("origin", origin, (2,), -1e7, 1e7), label)


def patches(
    marked: np.ndarray, confidences: np.ndarray | None, cell: float, corner: np.ndarray, label: str
) -> list[Region]:
    """One polygon for each patch of `marked` pixels, whose rows run from the top down. With None, all are sure."""
    import contourpy

    if not marked.any():
        return []
    # This algorithm lets go of the interpreter's lock while it traces.
    levels = np.pad(marked[::-1], 1).astype(float)
    tracer: Any = contourpy.contour_generator(z=levels, name="threaded", thread_count=1, fill_type="OuterOffset")
    outlines, offsets = tracer.filled(0.5, 2)
    if (count := sum(len(starts) - 1 for starts in offsets)) > MAX_RINGS:
        raise UserError(f"It has {count:,} separate patches and holes, and the limit is {MAX_RINGS:,}. Despeckle it.")
    if sum(map(len, outlines)) > 4 * MAX_VERTICES:
        raise UserError("It is too ragged. Smooth it, or lower its resolution.")
    padded, regions = None if confidences is None else np.pad(confidences[::-1], 1), []
    for points, starts in zip(outlines, offsets, strict=True):
        (left, low), (right, high) = points.min(0).astype(int), np.ceil(points.max(0)).astype(int)
        outline, *holes = (corner + (_simplified(ring) - 0.5) * cell for ring in np.split(points, starts[1:-1]))
        confidence = 1.0 if padded is None else padded[low : high + 1, left : right + 1].max()
        regions.append(Region.polygon(label, outline, holes, confidence=confidence, uncertainty=cell / 2))
    check_size(regions)
    return regions


def _simplified(ring: np.ndarray, tolerance: float = 0.3) -> np.ndarray:
    """Douglas and Peucker's method, for a closed ring in pixels."""
    middle = int(((ring - ring[0]) ** 2).sum(1).argmax())
    kept, pending = {0, middle}, [(0, middle), (middle, len(ring) - 1)]
    while pending:
        first, last = pending.pop()
        span, offsets = ring[last] - ring[first], ring[first + 1 : last] - ring[first]
        gaps = np.abs(span[0] * offsets[:, 1] - span[1] * offsets[:, 0])
        if len(gaps) and gaps.max() > tolerance * np.hypot(*span):
            kept.add(split := first + 1 + int(gaps.argmax()))
            pending += [(first, split), (split, last)]
    return ring[sorted(kept)] if len(kept) > 2 else ring


def states_polarity(settings: Path) -> bool:
    """Whether a mask's TOML file says what its pixels mean."""
    table = Table(read_toml(settings, FORMAT_VERSION))
    return table.any("dark_is_hazard", None) is not None or bool(table.any("classes", None))


def read_mask(path: Path, settings: Path, leftovers: Leftovers) -> list[Region]:
    """The TOML file `settings` gives the arguments of `regions_from_mask`."""
    pixels, table = read_pixels(path, leftovers), Table(read_toml(settings, FORMAT_VERSION))
    cell, corner = table.number("resolution", 1e-4, 100), checked("origin", table.numbers("origin", 2), (2,), -1e7, 1e7)
    if classes := table.mapping("classes"):
        table.finish()
        return _class_patches(pixels, classes, cell, corner)
    label, dark = table.text("label", "hazard"), table.flag("dark_is_hazard", None)
    table.finish()
    levels = pixels.channels.max(2)
    present = set(np.unique(levels).tolist())
    if dark is None and _ROS_FREE in present and present <= {0, ROS_UNKNOWN, _ROS_FREE}:
        raise UserError(
            "It looks like a ROS map, in which white is free. Put its YAML beside it, or state dark_is_hazard."
        )
    mask = (1 - levels / pixels.white if dark else levels / pixels.white) * pixels.opacity
    regions = regions_from_mask(mask, cell, corner, label)
    dim = (mask > 0) & ~_grown(mask > _THRESHOLD) & ((levels != _ROS_FREE) | (not dark))
    if dim.any():
        shown = ", ".join(f"{level:g}" for level in np.unique(levels[dim])[-5:])
        advice = 'If they are the numbers of classes, name them under [classes], as in 5 = "person".'
        if not regions and len(present) <= _MOST_CLASSES:
            raise UserError(f"Its values, such as {shown}, are all too faint to count. Save hazards as white. {advice}")
        leftovers.remark(f"{dim.sum():,} faint pixels, with values such as {shown}, are left out. {advice}")
    return regions


def _grown(marked: np.ndarray) -> np.ndarray:
    for _ in range(_FRINGE):
        padded = np.pad(marked, 1)
        marked = marked | padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:]
    return marked


def _class_patches(pixels: Pixels, classes: dict[str, Any], cell: float, corner: np.ndarray) -> list[Region]:
    """A class whose label is empty is free ground, as 0 is unless it has a label."""
    if pixels.numbers is None:
        raise UserError("[classes] needs an image with one number to a pixel: grey, or with a palette.")
    if not all(key.isdecimal() and isinstance(label, str) for key, label in classes.items()):
        raise UserError('Each line of [classes] must be a number and its label, as in 5 = "person".')
    labels, regions = {0: ""} | {int(key): label for key, label in classes.items()}, []
    for number in np.unique(pixels.numbers).tolist():
        if number not in labels:
            raise UserError(f'It has pixels of class {number}. Name it under [classes], or write {number} = "".')
        regions += patches(pixels.numbers == number, None, cell, corner, labels[number]) if labels[number] else []
        check_size(regions)
    return regions
