"""What the terrain scan says: where a swing foot lands, and how the ground under the body slopes."""

import numpy as np

from safemind.robots import Robot
from safemind.terrains.blocks import length_unit
from safemind.terrains.maps import EDGE_DROP
from safemind.terrains.scan import SCAN_SHAPE, scan_axes, scan_points

_SHIFTS = np.array([0, -0.5, 0.5, -1, 1, -1.5, 1.5, -2, 2])
"""Ahead of the wanted place, in the scan's cells."""
_UNWALKABLE, _HAZARD_PRICE, _CHANGE_PRICE = 0.7, 4.0, 0.4
_FOOTPRINT = 1.4


class Footholds:
    def __init__(self, robot: Robot, avoids_edges: bool) -> None:
        ahead, left = scan_axes(robot)
        self._corner, self._cell = np.array([ahead[0], left[0]]), ahead[1] - ahead[0]
        self._drop, self._reach = EDGE_DROP * length_unit(robot), _UNWALKABLE * robot.standing_height
        self._shifts = _SHIFTS if avoids_edges else _SHIFTS[:1]
        points = scan_points(robot)
        self._under = (np.abs(points) <= _FOOTPRINT * np.abs(robot.default_foot_pos[:, :2]).mean(0)).all(1)
        self._plane = np.c_[points[self._under], np.ones(self._under.sum())]
        self._fit = np.linalg.pinv(self._plane).T

    def slope(self, scan: np.ndarray, level: np.ndarray, felt: np.ndarray) -> np.ndarray:
        """Ahead and to the left, (B, 2). Where the scan is missing, or far from `level`, it is the `felt` one."""
        expected = np.c_[felt, level] @ self._plane.T
        surprise = scan[:, self._under] - expected
        surprise = np.where(np.abs(surprise) < self._reach, surprise, 0)
        return felt + (surprise @ self._fit)[:, :2]

    def choose(
        self, scan: np.ndarray, wanted: np.ndarray, expected: np.ndarray, earlier: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each foot's shift ahead [m], and the ground's height there, against the base's like the scan.

        `wanted` is (B, 4, 2) in the heading's frame. `expected` is the height as felt, and `earlier` the last shift.
        """
        cells = (wanted - self._corner) / self._cell
        along = cells[..., :1] + self._shifts
        rows = (np.floor(along).astype(int)[..., None] + [0, 1]).clip(0, SCAN_SHAPE[0] - 1)
        columns = (np.floor(cells[..., 1]).astype(int)[..., None] + [0, 1]).clip(0, SCAN_SHAPE[1] - 1)
        grid, robots = scan.reshape(-1, *SCAN_SHAPE), np.arange(len(scan))[:, None, None, None, None]
        corners = grid[robots, rows[..., None], columns[:, :, None, None]].reshape(*along.shape, 4)
        unwalkable = np.abs(corners - expected[..., None, None]) > self._reach
        corners = np.where(unwalkable, np.nan, corners)
        highest, lowest = np.fmax.reduce(corners, axis=3), np.fmin.reduce(corners, axis=3)
        hazard = 2 * unwalkable.any(3) + (highest - lowest > self._drop) / 2
        change = np.abs(self._shifts - earlier[..., None] / self._cell)
        best = (_HAZARD_PRICE * hazard + np.abs(self._shifts) + _CHANGE_PRICE * change).argmin(2)
        height = np.take_along_axis((highest + lowest) / 2, best[..., None], 2)[..., 0]
        return self._shifts[best] * self._cell, np.where(np.isnan(height), expected, height)
