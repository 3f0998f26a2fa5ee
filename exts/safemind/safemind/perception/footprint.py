"""The part of the floor that a thing stands on, from its box in the picture and the depth inside that.

A box also holds floor and background. Seen from above, its other points fall into clusters. The thing is the
nearest cluster of some size, or the one that fills the box's middle. Where those differ, it is taken to be both.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from safemind.perception.frame import CameraFrame


@dataclass(frozen=True)
class FootprintCfg:
    """Lengths are in metres."""

    samples: int = 64
    """Along each side of a box."""
    least_known: float = 0.3
    """Of the box's middle. With less, the depth that there is may be the background's."""
    cell: float = 0.08
    least_share: float = 0.12
    """Of the points, for a cluster to count."""
    padding: float = 0.04
    hidden: float = 0.2
    """How far a thing reaches behind what is seen of it."""
    noise: tuple[float, float] = (0.03, 0.004)
    """The uncertainty is the first, and the second times the squared distance, as a stereo camera's is."""
    sight: float = 6.0
    """A thing with no depth may be this far away."""


_CFG = FootprintCfg()
_IS_MIDDLE = np.pad(np.ones((_CFG.samples // 2,) * 2, bool), _CFG.samples // 4)


def footprints(frame: CameraFrame, corners: np.ndarray, least_size: float) -> list[tuple[np.ndarray, float]]:
    """One or two outlines, each with its uncertainty. `least_size` is the least that such a thing can measure [m]."""
    height, width = frame.depth.shape
    left, top, right, bottom = corners.clip(0, [width - 1, height - 1] * 2)
    columns, rows = np.meshgrid(*(np.linspace(*ends, _CFG.samples).round() for ends in ((left, right), (top, bottom))))
    rays, depth = frame.rays(columns, rows), frame.depth[rows.astype(int), columns.astype(int)]
    if np.isfinite(depth[_IS_MIDDLE]).mean() < _CFG.least_known:
        is_whole = np.array([left > 2 and right < width - 3, top > 2 and bottom < height - 3])
        spans = np.maximum([right - left, bottom - top], 1) / frame.intrinsics.diagonal()[:2]
        nearest = least_size / spans.max() if is_whole.all() else least_size / 2 / spans.max()
        reach = np.array([nearest, max(_CFG.sight, 2 * nearest)])[:, None, None]
        return [_outline(frame, (reach * rays[[0, 0, -1, -1], [0, -1, 0, -1], :2]).reshape(-1, 2))]
    kept = _off_the_floor(points := rays * depth[..., None])
    return [_outline(frame, cluster) for cluster in _clusters(points[kept][:, :2], _IS_MIDDLE[kept])]


def _outline(frame: CameraFrame, seen: np.ndarray) -> tuple[np.ndarray, float]:
    """Round points that are given from the camera, as seen from above."""
    distances = np.linalg.norm(seen, axis=1, keepdims=True)
    behind = seen * (1 + _CFG.hidden / np.maximum(distances, 1e-6))
    hull = shapely.multipoints(np.r_[seen, behind] + frame.position[:2]).convex_hull
    outline = hull.buffer(_CFG.padding, 2).simplify(_CFG.padding / 2)
    return shapely.get_coordinates(outline), min(1.0, _CFG.noise[0] + _CFG.noise[1] * float(distances.min()) ** 2)


def _off_the_floor(points: np.ndarray) -> np.ndarray:
    """Flags in a grid of them. The floor is what lies low and level. A puddle is all floor."""
    heights, is_known = points[..., 2], np.isfinite(points[..., 2])
    step = np.gradient(points, axis=0)
    is_level = ~(np.abs(step[..., 2]) > 0.5 * np.linalg.norm(step[..., :2], axis=2))
    lowest, highest = np.quantile(heights[is_known], [0.02, 0.98])
    kept = is_known & ~(is_level & (heights < lowest + 0.2 * (highest - lowest)))
    return kept if kept.sum() > _CFG.least_share * is_known.sum() else is_known


def _clusters(points: np.ndarray, is_middle: np.ndarray) -> list[np.ndarray]:
    from scipy.sparse.csgraph import connected_components

    # Depth grows coarser with distance, and a stray pixel at an edge must not join a thing to its background.
    cell = _CFG.cell * max(1.0, float(np.median(np.linalg.norm(points, axis=1))) / 3)
    cells, owners, counts = np.unique(np.floor(points / cell), axis=0, return_inverse=True, return_counts=True)
    is_solid = counts >= min(3, np.median(counts[owners]))
    touch = (np.abs(cells[:, None] - cells).max(2) <= 1) & is_solid & is_solid[:, None]
    clusters = connected_components(touch)[1][owners.ravel()]
    sizes = np.bincount(clusters)
    large = np.flatnonzero(sizes >= _CFG.least_share * len(points))
    if not len(large):
        return [points]
    nearest = min(large, key=lambda number: np.linalg.norm(points[clusters == number], axis=1).mean())
    central = large[np.bincount(clusters, is_middle)[large].argmax()]
    return [points[clusters == number] for number in dict.fromkeys([nearest, central])]
