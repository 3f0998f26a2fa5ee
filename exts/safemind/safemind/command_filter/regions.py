"""Labelled parts of the floor, in the world's frame."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import ArrayLike

from safemind.common.errors import UserError

MAX_RINGS, MAX_VERTICES = 4096, 1 << 19
"""In one set. A ring is a circle, an outline or a hole."""
_FARTHEST = 1e7
_SPILL = 0.05
"""This share of a hole may lie outside its polygon."""


def checked(name: str, value: ArrayLike, shape: tuple[int, ...], low: float, high: float) -> np.ndarray:
    """A copy as floats. −1 in `shape` is any length."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    fits = array.ndim == len(shape) and all(want in (-1, got) for want, got in zip(shape, array.shape, strict=True))
    if not fits or not ((array >= low) & (array <= high)).all():
        kind = {0: "a number", 1: "a pair (x, y)", 2: "a list of pairs (x, y)"}[len(shape)]
        raise UserError(f"{name} must be {kind} from {low:g} to {high:g}, not {value!r:.80}.")
    return array


@dataclass(frozen=True, eq=False)
class Region:
    """Make one with `circle` or `polygon`. Units are metres and seconds."""

    label: str
    rings: tuple[np.ndarray, ...]
    """A circle's centre, or a polygon's outline and then its holes."""
    radius: float = 0.0
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(2))
    confidence: float = 1.0
    """That it is really there."""
    uncertainty: float = 0.0
    """The standard deviation of its position."""
    ceiling: float | None = None
    """The headroom over the ground, if it has a roof."""
    appearance: np.ndarray | None = None
    """A picture of it, for your own use. It changes no margin."""

    @staticmethod
    def circle(label: str, center: ArrayLike, radius: float, **details: ArrayLike | None) -> "Region":
        """`details` are `velocity`, `confidence`, `uncertainty`, `ceiling` and `appearance`."""
        ring = checked("center", center, (2,), -_FARTHEST, _FARTHEST)[None]
        return _region(label, (ring,), float(checked("radius", radius, (), 0, 1e4)), **details)

    @staticmethod
    def polygon(
        label: str, vertices: ArrayLike, holes: Sequence[ArrayLike] = (), **details: ArrayLike | None
    ) -> "Region":
        """It may be concave, and run either way round. `details` are those of `circle`."""
        rings = tuple(_ring(label, points) for points in (vertices, *holes))
        if sum(map(len, rings)) > MAX_VERTICES:
            raise UserError(f"The polygon {label!r} has more than the limit of {MAX_VERTICES:,} vertices.")
        if not all(is_hole_of(rings[0], rings[1:])):
            raise UserError(f"A hole of the polygon {label!r} is not inside it. Make it a region of its own.")
        return _region(label, rings, 0.0, **details)

    @property
    def is_circle(self) -> bool:
        return len(self.rings[0]) == 1

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        starts = np.concatenate(self.rings)
        spans = np.concatenate([np.roll(ring, -1, 0) for ring in self.rings]) - starts
        return starts, spans, np.maximum((spans**2).sum(1), 1e-18)

    @cached_property
    def extent(self) -> tuple[np.ndarray, float]:
        """The centre and radius of a circle that holds it."""
        centre = (self.rings[0].min(0) + self.rings[0].max(0)) / 2
        return centre, float(np.linalg.norm(self.rings[0] - centre, axis=1).max()) + self.radius

    def loops(self) -> list[np.ndarray]:
        """Its edges, for drawing."""
        turns = np.linspace(0, 2 * np.pi, 40, endpoint=False)
        circle = max(self.radius, 0.02) * np.c_[np.cos(turns), np.sin(turns)]
        return [self.rings[0] + circle] if self.is_circle else list(self.rings)

    def segments(self) -> np.ndarray:
        """The same as pairs of points, (k, 2, 2)."""
        return np.concatenate([np.stack([loop, np.roll(loop, -1, 0)], axis=1) for loop in self.loops()])

    def from_edges(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (k, 2) points: the vector to each from every edge's nearest point, and whether it is in the polygon."""
        starts, spans, squares = self._edges
        offsets = points[:, None] - starts
        along = ((offsets * spans).sum(2) / squares).clip(0, 1)
        rising, falling = (offsets[..., 1] >= 0), (offsets[..., 1] >= spans[:, 1])
        left = spans[:, 0] * offsets[..., 1] > spans[:, 1] * offsets[..., 0]
        crossings = ((rising != falling) & (left == rising)).sum(1)
        return offsets - along[..., None] * spans, crossings % 2 == 1

    def signed_distance(self, points: ArrayLike) -> np.ndarray:
        """Of (k, 2) points. It is negative inside."""
        vectors, inside = self.from_edges(np.asarray(points, dtype=float))
        return np.sqrt((vectors**2).sum(2).min(1)) * (1 - 2 * inside) - self.radius


def check_size(regions: Sequence[Region]) -> None:
    rings = [len(ring) for region in regions for ring in region.rings]
    if len(rings) > MAX_RINGS:
        raise UserError(f"That is {len(rings):,} regions and holes, and the limit is {MAX_RINGS:,}.")
    if sum(rings) > MAX_VERTICES:
        raise UserError(f"The regions have {sum(rings):,} vertices in all, and the limit is {MAX_VERTICES:,}.")


def is_hole_of(outline: np.ndarray, rings: Sequence[np.ndarray]) -> list[bool]:
    """Whether each ring lies inside the outline, but for rounding."""
    if not len(rings):
        return []
    whole = shapely.make_valid(shapely.Polygon(outline))
    shapely.prepare(whole)
    holes = (shapely.make_valid(shapely.Polygon(ring)) for ring in rings)
    return [whole.covers(hole) or hole.difference(whole).area <= _SPILL * hole.area for hole in holes]


def _ring(label: str, points: ArrayLike) -> np.ndarray:
    ring = checked("vertices", points, (-1, 2), -_FARTHEST, _FARTHEST)
    ring = ring[(ring != np.roll(ring, -1, 0)).any(1)]
    if len(ring) < 3 or np.linalg.matrix_rank(ring - ring[0], tol=1e-9) < 2:
        raise UserError(f"The polygon {label!r} needs at least three vertices that are not on one line.")
    return ring


def _region(
    label: str,
    rings: tuple[np.ndarray, ...],
    radius: float,
    velocity: ArrayLike | None = None,
    confidence: ArrayLike | None = None,
    uncertainty: ArrayLike | None = None,
    ceiling: ArrayLike | None = None,
    appearance: ArrayLike | None = None,
) -> Region:
    if not isinstance(label, str) or not 0 < len(label.strip()) <= 100:
        raise UserError(f"A region's label must be text of 1 to 100 characters, not {label!r:.80}.")
    return Region(
        unicodedata.normalize("NFC", label.strip()),
        rings,
        radius,
        checked("velocity", (0, 0) if velocity is None else velocity, (2,), -50, 50),
        float(checked("confidence", 1 if confidence is None else confidence, (), 0, 1)),
        float(checked("uncertainty", 0 if uncertainty is None else uncertainty, (), 0, 100)),
        None if ceiling is None else float(checked("ceiling", ceiling, (), 0, 1e3)),
        None if appearance is None else np.array(appearance),
    )
