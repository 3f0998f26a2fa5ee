"""The hazards in a terrain scan: holes, occlusions that may hide one, and edges.

Places are in the scan's cells, ahead of the base (axis 0) and to its left (axis 1).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import Constants
from safemind.control.offsets.occlusions import Occlusions
from safemind.robots import Robot
from safemind.terrains.blocks import length_unit
from safemind.terrains.maps import EDGE_DROP
from safemind.terrains.scan import HOLE_DEPTH, SCAN_SHAPE, is_known, scan_axes

_NEAR_HOLE, _CLEAR_OF_HOLE = 0.7, 1.6
_NEAR_EDGE, _CLEAR_OF_EDGE = 0.4, 1.5
"""The first rules out what is this near, and the second is where it no longer matters."""
_STEEP = 0.75
"""Neighbours that differ by this share of `EDGE_DROP` begin to count as an edge. A slope of 20° gives half."""
_MAP_LAG = 0.035
"""Only a real map has occlusions, and it trails the robot. Occlusions and edges are taken to be this old [s]."""


class Ground(NamedTuple):
    """A scan, as grids. The first three are from 0 to 1."""

    shaded: Tensor
    deep: Tensor
    solid: Tensor
    heights: Tensor
    """Zero where it is not solid."""


class Survey(Constants):
    def __init__(self, robot: Robot) -> None:
        super().__init__()
        ahead, left = scan_axes(robot)
        self.cell, self.depth = float(ahead[1] - ahead[0]), HOLE_DEPTH * robot.standing_height
        self.ahead, self.left = self.constant(ahead / self.cell), self.constant(left / self.cell)
        self.drop = EDGE_DROP * length_unit(robot)
        self.occlusions = Occlusions()

    def forward(self, heights: Tensor, base_height: Tensor) -> Ground:
        known = is_known(heights)
        solid = known & (heights >= -(base_height[:, None] + self.depth))
        shaded, deep, firm = (part.to(heights.dtype) for part in (~known, known & ~solid, solid))
        parts = self.occlusions(shaded), deep, firm, torch.where(solid, heights, 0.0)
        return Ground._make(part.reshape(-1, *SCAN_SHAPE) for part in parts)

    def dangers(
        self, ground: Ground, axis: int, places: Tensor, across: Tensor, speed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of holes and of edges, from 0 to 1, at (B, 4, k) places along an axis. `across` is (B, 4), on the other."""
        cells, weights, ground = self._lines(ground, axis, across)
        lag = speed[..., None] * (_MAP_LAG / self.cell)
        holes, hole_cells = _holes(ground, weights, cells, lag)
        both = ground.solid[..., 1:] * ground.solid[..., :-1]
        rise = (ground.heights[..., 1:] - ground.heights[..., :-1]).abs() / self.drop
        edges = (weights @ (both * ((rise - _STEEP) / (1 - _STEEP)).clamp(0, 1))) / (weights @ both + 0.01)
        return (
            _felt(places, holes, hole_cells, _NEAR_HOLE, _CLEAR_OF_HOLE),
            _felt(places, edges, cells[1:] - 0.5 - lag, _NEAR_EDGE, _CLEAR_OF_EDGE),
        )

    def under(self, ground: Ground, feet: Tensor, base_height: Tensor, speed: Tensor) -> tuple[Tensor, Tensor]:
        """For (B, 2, 4) places: how surely each is over a hole, and the height of the solid ground beside it.

        That rim is read from the scan, since the height that the feet have felt follows a foot into a hole. It is the
        lower of the ground ahead and the ground behind, so that a foot which steps down a stair has not sunk.
        """
        cells, weights, ground = self._lines(ground, 0, feet[:, 1])
        holes, hole_cells = _holes(ground, weights, cells, speed[..., None] * (_MAP_LAG / self.cell))
        over_hole = ((2 - 2 * (hole_cells - feet[:, 0, :, None]).abs()).clamp(0, 1) * holes).amax(2)
        solid, total, offsets = weights @ ground.solid, weights @ ground.heights, cells - feet[:, 0, :, None]
        near = (-offsets.square() / 4).exp()
        ahead, behind = (
            ((total * half).sum(2) - 0.01 * base_height[:, None]) / ((solid * half).sum(2) + 0.01)
            for half in (torch.where(offsets > 0, near, 0.0), torch.where(offsets > 0, 0.0, near))
        )
        return over_hole, torch.minimum(ahead, behind)

    def _lines(self, ground: Ground, axis: int, across: Tensor) -> tuple[Tensor, Tensor, Ground]:
        """The cells along the axis, each foot's weights across it, and the grids with that axis last."""
        along, other = (self.left, self.ahead) if axis else (self.ahead, self.left)
        turned = ground if axis else Ground._make(part.transpose(1, 2) for part in ground)
        return along, (-(other - across[..., None]).square()).exp(), turned


def _holes(ground: Ground, weights: Tensor, cells: Tensor, lag: Tensor) -> tuple[Tensor, Tensor]:
    """From 0 to 1 at each cell of each line, and where that cell lies now."""
    shaded, deep, solid = (weights @ part for part in ground[:3])
    return (shaded + deep) / (shaded + deep + solid + 0.01), cells - lag * shaded / (shaded + deep + 0.01)


def _felt(places: Tensor, hazards: Tensor, cells: Tensor, near: float, clear: float) -> Tensor:
    distance = (places[..., None] - cells[:, :, None]).abs()
    return ((clear - distance.clamp(near, clear)) * hazards[:, :, None]).amax(3) / (clear - near)
