"""Terrain seen from above, on a grid."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safemind.terrains.blocks import PIT, SURFACES, WALL, Block
from safemind.terrains.stretch import DEPTH

_CELL = 0.0125
EDGE_DROP = 0.045
"""A change of height beyond this is an edge. Both are before scaling [m]."""


class Maps(NamedTuple):
    """Each layer is indexed by x, then y."""

    origin: np.ndarray
    cell: float
    height: np.ndarray
    """What a downward ray hits."""
    floor: np.ndarray
    """The same with holes bridged and walls removed: the ground that height and tilt are measured against."""
    drag: np.ndarray
    hazard: np.ndarray
    """True in a hole, and within a cell of a drop."""
    block: np.ndarray
    """The number of the highest one."""

    def at(self, layer: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """The layer at (..., 2) points. Beyond the map it keeps its border's value."""
        index = np.clip((xy - self.origin) / self.cell, 0, np.array(layer.shape) - 1).astype(int)
        return layer[index[..., 0], index[..., 1]]

    def floor_at(self, x: float, y: float) -> float:
        """`at` for one point of the floor, several times faster."""
        rows, columns = self.floor.shape
        row = min(max(0, (x - self.origin[0]) / self.cell), rows - 1)
        return self.floor[int(row), int(min(max(0, (y - self.origin[1]) / self.cell), columns - 1))]


def rasterise(blocks: list[Block], bounds: np.ndarray, unit: float) -> Maps:
    cell = _CELL * unit
    shape = tuple(np.round((bounds[1] - bounds[0]) / cell).astype(int))
    height, highest = np.full(shape, -2 * DEPTH * unit, np.float32), np.full(shape, -1, np.int16)
    for number, block in enumerate(blocks):
        corners = (block.corners()[:, :2] - bounds[0]) / cell
        low, high = np.clip([np.floor(corners.min(0)), np.ceil(corners.max(0))], 0, shape).astype(int)
        window = np.s_[low[0] : high[0], low[1] : high[1]]
        top = block.top(bounds[0] + (np.moveaxis(np.mgrid[window], 0, -1) + 0.5) * cell)
        highest[window][top > height[window]] = number
        np.maximum(height[window], top, out=height[window], casting="same_kind")
    kind = np.array([SURFACES.index(surface) for surface in (*(block.surface for block in blocks), PIT)])[highest]
    hole, wall = kind == SURFACES.index(PIT), kind == SURFACES.index(WALL)
    walkable = np.where(wall, 0, height)
    lowest = np.pad(walkable, 1, mode="edge")
    for axis in (0, 1):
        lowest = sliding_window_view(lowest, 3, axis).min(-1)
    drag = np.array([surface.drag for surface in SURFACES], np.float32)[kind]
    hazard = hole | (walkable - lowest > EDGE_DROP * unit)
    return Maps(bounds[0], cell, height, np.where(hole, 0, walkable), drag, hazard, highest.clip(min=0))
