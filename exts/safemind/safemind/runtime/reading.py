"""What the state estimator takes. Joints and feet are in the bundle's order."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Reading:
    """Raw sensor signals, in SI units."""

    time: float
    """On the robot's clock."""
    quat_wxyz: np.ndarray
    gyro: np.ndarray
    accel: np.ndarray
    """It includes gravity."""
    joint_pos: np.ndarray
    joint_vel: np.ndarray
    torque: np.ndarray
    foot_force: np.ndarray
    temperature: np.ndarray
    """Of each motor [°C]."""
    command: np.ndarray | None = None
    """From the robot's own remote or `cmd_vel`, if one has just come."""
    stop: bool = False
    pose: np.ndarray | None = None
    """x, y and yaw from an outside system, if one has just come."""
    powered: np.ndarray | None = None
    """Whether each actuator reports that it is on, if the protocol tells."""

    def signals(self) -> np.ndarray:
        parts = [self.quat_wxyz, self.gyro, self.accel, self.joint_pos, self.joint_vel, self.torque, self.foot_force]
        return np.concatenate(parts)
