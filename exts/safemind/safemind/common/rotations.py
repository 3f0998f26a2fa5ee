"""Rotations of numpy arrays of (..., 4) quaternions, w first."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_EYE = np.eye(3)
_SKEW = np.cross(_EYE[:, None], _EYE).reshape(3, 9) * -1.0
_NEXT, _PREVIOUS = np.array([1, 2, 0]), np.array([2, 0, 1])
_ABOUT_Z = np.array([-1.0, -1.0, 1.0, 1.0])
"""The product k q is q reversed, with these signs."""


def skew(vectors: np.ndarray) -> np.ndarray:
    """(..., 3) to the matrices of their cross products. For small arrays it is far quicker than `np.cross`."""
    return (vectors @ _SKEW).reshape(*vectors.shape, 3)


def rotation_matrices(quat_wxyz: np.ndarray) -> np.ndarray:
    turn = skew(quat_wxyz[..., 1:])
    return _EYE + 2 * (quat_wxyz[..., :1, None] * turn + turn @ turn)


def pose_matrices(position: ArrayLike, quat_wxyz: ArrayLike) -> np.ndarray:
    """(..., 4, 4), from quaternions of any length."""
    unit = np.divide(quat_wxyz, np.linalg.norm(quat_wxyz, axis=-1, keepdims=True))
    poses = np.tile(np.eye(4), (*unit.shape[:-1], 1, 1))
    poses[..., :3, :3], poses[..., :3, 3] = rotation_matrices(unit), position
    return poses


def heading(quat_wxyz: np.ndarray) -> np.ndarray:
    w, x, y, z = np.moveaxis(quat_wxyz, -1, 0)
    return np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def yaw_of(w: float, x: float, y: float, z: float) -> float:
    """`heading` for one quaternion of any length, several times faster."""
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def tilt_of(w: float, x: float, y: float, z: float) -> float:
    """The angle between the base's z axis and the vertical."""
    return 2 * math.atan2(math.hypot(x, y), math.hypot(w, z))


def gravity_in_base(quat_wxyz: Any, xp: Any = np) -> Any:
    """The unit vector that points down, from quaternions of any length. `xp` is their library, numpy or torch."""
    w, x, y, z = (quat_wxyz[..., k : k + 1] for k in range(4))
    up = xp.concatenate([2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z], -1)
    return -up / (quat_wxyz * quat_wxyz).sum(-1)[..., None]


def yaw_quaternions(angle: np.ndarray) -> np.ndarray:
    """Level, with these (...) headings."""
    return yawed(np.array([1.0, 0.0, 0.0, 0.0]), angle)


def yawed(quat_wxyz: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Turned about the world's vertical by (...) angles."""
    half = angle[..., None] / 2
    return np.cos(half) * quat_wxyz + np.sin(half) * quat_wxyz[..., ::-1] * _ABOUT_Z


def tilted(quat_wxyz: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Turned by small (..., 3) angles about its own axes, to first order."""
    w, axis, half = quat_wxyz[..., :1], quat_wxyz[..., 1:], angles / 2
    cross = axis.take(_NEXT, -1) * half.take(_PREVIOUS, -1) - axis.take(_PREVIOUS, -1) * half.take(_NEXT, -1)
    return quat_wxyz + np.concatenate([-(axis * half).sum(-1, keepdims=True), w * half + cross], axis=-1)


def turned(points: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """(..., k, 2) points, turned anticlockwise by (...) angles."""
    cos, sin = np.cos(angle)[..., None], np.sin(angle)[..., None]
    return np.stack([cos * points[..., 0] - sin * points[..., 1], sin * points[..., 0] + cos * points[..., 1]], axis=-1)
