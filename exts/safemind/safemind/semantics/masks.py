"""Regions from a top-down image in which hazards are bright."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safemind.common.errors import UserError
from safemind.common.files import read_toml
from safemind.common.tables import Table
from safemind.semantics.regions import MAX_REGIONS, MAX_VERTICES, Region, checked

IMAGE_SUFFIXES = (".png", ".pgm", ".bmp", ".jpg", ".jpeg", ".tif", ".tiff")
FORMAT_VERSION = 1
MAX_PIXELS = 2048 * 2048
_THRESHOLD = 0.25


def regions_from_mask(
    mask: ArrayLike, resolution: float, origin: ArrayLike = (0, 0), label: str = "hazard"
) -> list[Region]:
    """One polygon for each patch brighter than a quarter. Its confidence is the patch's greatest brightness.

    `mask` holds values from 0 to 1, with x to the right and y upwards, `resolution` metres to a pixel, and its lower
    left corner at `origin`.
    """
    import contourpy

    values, cell = np.asarray(mask), float(checked("resolution", resolution, (), 1e-4, 100))
    if values.ndim != 2 or not 0 < values.size <= MAX_PIXELS or values.dtype.kind not in "buif":
        raise UserError(f"A mask must be a 2-D array of at most {MAX_PIXELS:,} numbers, not of shape {values.shape}.")
    if not ((values >= 0) & (values <= 1)).all():
        raise UserError("A mask's values must be from 0 to 1.")
    corner, values = checked("origin", origin, (2,), -1e7, 1e7), np.pad(values[::-1].astype(float), 1)
    tracer: Any = contourpy.contour_generator(z=1.0 * (values > _THRESHOLD), fill_type="OuterOffset")
    outlines, offsets = tracer.filled(0.5, 2)
    if len(outlines) > MAX_REGIONS:
        raise UserError(f"The mask has {len(outlines):,} separate patches, and the limit is {MAX_REGIONS}.")
    regions = []
    for points, starts in zip(outlines, offsets, strict=True):
        if len(points) > 20 * MAX_VERTICES:
            raise UserError("The mask is too ragged. Smooth it, or lower its resolution.")
        (left, low), (right, high) = points.min(0).astype(int), np.ceil(points.max(0)).astype(int)
        outline, *holes = (corner + (_simplified(ring) - 0.5) * cell for ring in np.split(points, starts[1:-1]))
        confidence = values[low : high + 1, left : right + 1].max()
        regions.append(Region.polygon(label, outline, holes, confidence=confidence, uncertainty=cell / 2))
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


def read_mask(path: Path) -> list[Region]:
    """The TOML file of the same name gives the arguments of `regions_from_mask`."""
    from PIL import Image, ImageOps

    side = path.with_suffix(".toml")
    if path.is_file() and not side.is_file():
        raise UserError(f"{path} needs {side.name} beside it, with resolution = metres per pixel and origin = [x, y].")
    try:
        with Image.open(path) as opened:
            if opened.width * opened.height > MAX_PIXELS:
                raise UserError(f"{path} has more than the limit of {MAX_PIXELS:,} pixels.")
            image = ImageOps.exif_transpose(opened)
            if image.mode.startswith("I"):
                values, opacity = np.asarray(image) / 65535, 1.0
            else:
                colours = np.asarray(image.convert("RGBA")) / 255
                values, opacity = colours[..., :3].max(2), colours[..., 3]
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise UserError(f"Cannot read the image {path}: {error}") from error
    table = Table(read_toml(side, FORMAT_VERSION))
    try:
        place = table.number("resolution", 1e-4, 100), table.numbers("origin", 2), table.text("label", "hazard")
        mask = (1 - values if table.flag("dark_is_hazard", False) else values) * opacity
        table.finish()
        regions = regions_from_mask(mask, *place)
        if not regions and values.any() and values.max() < 2 / 255:
            raise UserError("Its values are 0 and 1. Save hazards as white.")
    except UserError as error:
        raise UserError(f"{path}: {error}") from error
    return regions
