"""One colour image with its depth, and the geometry of the camera that took it."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from safemind.common.errors import UserError

MAX_SIDE = 4096
"""[pixels]"""
_FARTHEST = 100.0
"""No depth camera has most of its readings beyond this [m]."""
_RIGID = 1e-2
_LOOKING_AHEAD = [[0, 0, 1], [-1, 0, 0], [0, -1, 0]]


@dataclass(frozen=True)
class CameraFrame:
    rgb: np.ndarray
    depth: np.ndarray
    """Along the optical axis, and NaN where it is unknown [m]."""
    intrinsics: np.ndarray
    pose: np.ndarray
    """From the optical frame (x right, y down, z ahead) to the world, whose z is up."""

    @staticmethod
    def checked(rgb: ArrayLike, depth: ArrayLike, intrinsics: ArrayLike, camera_pose: ArrayLike) -> "CameraFrame":
        rgb = np.asarray(rgb)
        if rgb.ndim != 3 or rgb.shape[2] != 3 or rgb.dtype != np.uint8 or not rgb.size:
            raise UserError(f"rgb must be uint8 of shape (H, W, 3), not {rgb.dtype} of shape {rgb.shape}.")
        if max(rgb.shape) > MAX_SIDE:
            raise UserError(f"rgb has shape {rgb.shape}, and the limit is {MAX_SIDE:,} pixels a side.")
        size = rgb.shape[0], rgb.shape[1]
        return CameraFrame(rgb, _depth(np.asarray(depth), size), _intrinsics(intrinsics, size), _pose(camera_pose))

    @property
    def position(self) -> np.ndarray:
        return self.pose[:3, 3]

    def rays(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Through these pixels, in the world's axes, each for one metre of depth."""
        pixels = np.stack([columns, rows, np.ones_like(rows)], axis=-1)
        return pixels @ (self.pose[:3, :3] @ np.linalg.inv(self.intrinsics)).T

    def project(self, point: np.ndarray) -> tuple[int, int, float] | None:
        """The column, row and depth of a point of the world, if it is in the picture."""
        x, y, depth = self.intrinsics @ self.pose[:3, :3].T @ (point - self.position)
        height, width = self.depth.shape
        return (int(x / depth), int(y / depth), depth) if 0 < x < width * depth and 0 < y < height * depth else None


def camera_mount(x: float, y: float, z: float, roll: float, pitch: float, yaw: float) -> np.ndarray:
    """From the optical frame to the base's. With no angles it looks ahead, and a positive pitch looks down."""
    (cr, cp, cy), (sr, sp, sy) = np.cos([roll, pitch, yaw]), np.sin([roll, pitch, yaw])
    turns = (
        [[cy, -sy, 0], [sy, cy, 0], [0, 0, 1]],
        [[cp, 0, sp], [0, 1, 0], [-sp, 0, cp]],
        [[1, 0, 0], [0, cr, -sr], [0, sr, cr]],
    )
    mount = np.eye(4)
    mount[:3, :3], mount[:3, 3] = (
        reduce(np.matmul, np.array([*turns, _LOOKING_AHEAD])),
        (x, y, z),
    )
    return mount


def _depth(given: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    if given.shape != size or given.dtype.kind not in "fiu":
        raise UserError(
            f"depth must be numbers of the colour image's size, {size}, not {given.dtype} of shape {given.shape}. "
            "Align it to the colour image."
        )
    depth = np.where(np.isfinite(given) & (given != 0), given, np.nan).astype(np.float32)
    known = depth[~np.isnan(depth)]
    if known.size and np.median(known) < 0:
        raise UserError("depth is negative. Give the distance ahead, along the optical axis.")
    if known.size and (given.dtype.kind != "f" or np.median(known) > _FARTHEST):
        raise UserError(
            f"depth looks like millimetres: it is {given.dtype}, with a median of {np.median(known):g}. "
            "Give floats in metres, as in depth / 1000."
        )
    return np.where(depth > 0, depth, np.nan)


def _matrix(name: str, given: ArrayLike, side: int) -> np.ndarray:
    matrix = np.asarray(given)
    if matrix.shape != (side, side) or matrix.dtype.kind not in "fiu" or not np.isfinite(matrix).all():
        raise UserError(f"{name} must be {side} × {side} finite numbers, not {given!r:.80}.")
    return matrix.astype(float)


def _intrinsics(given: ArrayLike, size: tuple[int, int]) -> np.ndarray:
    matrix = _matrix("intrinsics", given, 3)
    if min(matrix[0, 0], matrix[1, 1]) < size[1] / 20 or not np.allclose(matrix[2], [0, 0, 1]):
        raise UserError("intrinsics must be [[fx, 0, cx], [0, fy, cy], [0, 0, 1]], with focal lengths in pixels.")
    if not (np.abs(matrix[:2, 2] / size[::-1] - 0.5) < 0.3).all():
        raise UserError(f"intrinsics has its centre at {matrix[:2, 2]}, so it is for another size than {size}.")
    return matrix


def _pose(given: ArrayLike) -> np.ndarray:
    pose = _matrix("camera_pose", given, 4)
    rotation = pose[:3, :3]
    faults = {
        "its last row is not (0, 0, 0, 1), so it may be transposed": not np.allclose(pose[3], [0, 0, 0, 1]),
        "its rotation is scaled or sheared": not np.allclose(rotation.T @ rotation, np.eye(3), atol=_RIGID),
        "its rotation is a mirror image": np.linalg.det(rotation) < 0,
    }
    if fault := next((words for words, applies in faults.items() if applies), None):
        raise UserError(f"camera_pose is no rigid transform: {fault}.")
    return pose
