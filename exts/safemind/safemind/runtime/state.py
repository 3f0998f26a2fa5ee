"""The robot's state, as the caller gives it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safemind.errors import UserError

STATE_LAYOUT = {
    "base_quat_wxyz": 4,
    "base_lin_vel": 3,
    "base_ang_vel": 3,
    "joint_pos": 12,
    "joint_vel": 12,
    "foot_contact": 4,
}
"""The graphs' `state` input."""


def vector(name: str, values: ArrayLike, size: int, dtype: type = np.float32) -> np.ndarray:
    """`values` as an array, or an error that names the field."""
    try:
        array: np.ndarray = np.asarray(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise UserError(f"{name} must be {size} numbers, not {values!r}.") from error
    if array.shape != (size,):
        raise UserError(f"{name} must be {size} numbers, but has shape {array.shape}.")
    return array


def gravity_in_base(quat_wxyz: np.ndarray) -> np.ndarray:
    """The unit vector that points down, from (..., 4) quaternions of any length."""
    w, x, y, z = np.moveaxis(quat_wxyz, -1, 0)
    up = np.stack([2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z], axis=-1)
    return -up / (quat_wxyz**2).sum(-1, keepdims=True)


@dataclass
class RobotState:
    """SI units. Joints are in the controller's `joint_names` order, and feet in its `foot_names` order."""

    base_pos: ArrayLike
    """World frame. The physical barriers do not use it, so drifting odometry is harmless."""
    base_quat_wxyz: ArrayLike
    base_lin_vel: ArrayLike
    """Of the base's origin, base frame."""
    base_ang_vel: ArrayLike
    """Base frame."""
    joint_pos: ArrayLike
    joint_vel: ArrayLike
    foot_contact: ArrayLike
    """True or false."""
    terrain_heights: ArrayLike | None = None
    """The ground's height less the base's, at the controller's `terrain_points`. NaN, or None for all, is unknown."""
    lin_vel_std: float = 0.0
    """The state estimator's standard deviation of `base_lin_vel`, which widens the filter's margins."""

    def packed(self, scan_points: int = 0) -> np.ndarray:
        """In the order of `STATE_LAYOUT`, and then the terrain heights, for a bundle that takes some."""
        packed = np.concatenate([vector(name, getattr(self, name), size) for name, size in STATE_LAYOUT.items()])
        packed[-4:] = np.heaviside(packed[-4:] - 0.5, 0)
        if scan_points == 0:
            return packed
        heights = np.full(scan_points, np.nan) if self.terrain_heights is None else self.terrain_heights
        return np.concatenate([packed, vector("terrain_heights", heights, scan_points)])
