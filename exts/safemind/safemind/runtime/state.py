"""The robot's state, as the caller gives it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safemind.common.errors import UserError
from safemind.common.state import BODY_SIZE, FOOT_CONTACT, STATE_LAYOUT, TERRAIN_HEIGHTS, span

_FIELDS = [(name, size, span(STATE_LAYOUT, name)) for name, size in STATE_LAYOUT.items()]


def vector(name: str, values: ArrayLike, size: int, dtype: type = np.float32) -> np.ndarray:
    """`values` as an array, or an error that names the field."""
    try:
        array: np.ndarray = np.asarray(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise UserError(f"{name} must be {size} numbers, not {values!r}.") from error
    if array.shape != (size,):
        raise UserError(f"{name} must be {size} numbers, but has shape {array.shape}.")
    return array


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
    joint_torque: ArrayLike | None = None
    """What the actuators report. With it the limits on torque, power and heat hold even if the gains are off."""
    motor_temperature: ArrayLike | None = None
    """Each motor's, as measured [°C]. NaN, or exactly 0, is a missing reading."""

    def packed(self, scan_points: int = 0) -> np.ndarray:
        """In the order of `STATE_LAYOUT`, and then the terrain heights, for a bundle that takes some."""
        packed = np.empty(BODY_SIZE + scan_points, np.float32)
        for name, size, place in _FIELDS:
            packed[place] = vector(name, getattr(self, name), size)
        packed[FOOT_CONTACT] = [flag if math.isnan(flag) else flag > 0.5 for flag in packed[FOOT_CONTACT].tolist()]
        if scan_points:
            heights = self.terrain_heights
            packed[TERRAIN_HEIGHTS] = np.nan if heights is None else vector("terrain_heights", heights, scan_points)
        return packed
