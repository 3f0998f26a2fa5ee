"""Rotations of numpy arrays of (..., 4) quaternions, w first."""

import numpy as np


def rotation_matrices(quat_wxyz: np.ndarray) -> np.ndarray:
    turn = np.cross(np.eye(3), quat_wxyz[..., None, 1:])
    return np.eye(3) + 2 * (quat_wxyz[..., :1, None] * turn + turn @ turn)


def heading(quat_wxyz: np.ndarray) -> np.ndarray:
    w, x, y, z = np.moveaxis(quat_wxyz, -1, 0)
    return np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def turned(points: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """(..., k, 2) points, turned anticlockwise by (...) angles."""
    cos, sin = np.cos(angle)[..., None], np.sin(angle)[..., None]
    return np.stack([cos * points[..., 0] - sin * points[..., 1], sin * points[..., 0] + cos * points[..., 1]], axis=-1)
