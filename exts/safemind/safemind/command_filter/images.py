"""The pixels of a map or a mask."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from safemind.command_filter.leftovers import Leftovers
from safemind.common.errors import UserError

IMAGE_SUFFIXES = (".png", ".pgm", ".pbm", ".ppm", ".bmp", ".jpg", ".jpeg", ".tif", ".tiff")
MAX_PIXELS = 4096 * 4096


class Pixels(NamedTuple):
    """Rows run from the top down."""

    channels: np.ndarray
    """(height, width, 1 or 3), from 0 to `white`."""
    white: float
    opacity: np.ndarray | float
    """From 0 to 1."""
    numbers: np.ndarray | None
    """As stored, if there is one number to a pixel: a grey level, or a place in the palette."""


def read_pixels(path: Path, leftovers: Leftovers) -> Pixels:
    from PIL import Image, ImageOps

    try:
        with Image.open(path) as opened:
            if opened.width * opened.height > MAX_PIXELS:
                raise UserError(f"{path} has more than the limit of {MAX_PIXELS:,} pixels.")
            if getattr(opened, "n_frames", 1) > 1:
                leftovers.remark("Only the first of its pages is read.")
            image = ImageOps.exif_transpose(opened)
            numbers = np.asarray(image) if len(image.getbands()) == 1 else None
            if numbers is not None and image.mode[0] in "IF":
                return Pixels(numbers[..., None], 1 if image.mode == "F" else 65535, 1.0, numbers)
            if numbers is not None and image.mode == "L" and not image.has_transparency_data:
                return Pixels(numbers[..., None], 255, 1.0, numbers)
            colours = np.asarray(image.convert("RGBA"))
    except UserError:
        raise
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise UserError(f"Cannot read the image {path}: {error}") from error
    return Pixels(colours[..., :3], 255, colours[..., 3] / 255, numbers)


def beside(path: Path, name: str) -> Path | None:
    """The file of that name in the same folder, in any letter case."""
    if (exact := path.parent / name).is_file():
        return exact
    return next((other for other in sorted(path.parent.iterdir()) if other.name.casefold() == name.casefold()), None)
