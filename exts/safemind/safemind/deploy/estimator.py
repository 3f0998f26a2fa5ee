"""A Kalman filter for the base's place, height and velocity, from the IMU and the legs on the ground.

The state is x, y, the height over the feet, the velocity in the world's frame, and the accelerometer's bias. The IMU's
own attitude is trusted. The world's frame starts at the robot, unless an outside pose gives another.
"""

import math
from typing import Any

import numpy as np

from safemind.common.rotations import rotation_matrices, skew, yaw_of
from safemind.deploy.link import Reading
from safemind.robots.body import Legs
from safemind.runtime.state import RobotState

_GRAVITY = np.array([0.0, 0.0, 9.81])
_EYE = np.eye(3)
_PROCESS_NOISE = np.diag([1e-4, 1e-4, 2e-3, 0.01, 0.01, 0.01, 1e-4, 1e-4, 1e-4])
"""Variance for each second."""
_LEG_SPEED, _LEG_HEIGHT, _POSE = 0.15, 0.02, 0.02
"""Standard deviations of the measurements."""
_SETTLING = 0.03
"""A foot that has just landed is still sinking and sliding [s]."""
_YAW_GAIN = 0.1
_LONGEST_STEP = 0.05
_LEG_ROWS, _POSE_ROWS = slice(2, 6), slice(0, 2)


class Estimator:
    def __init__(self, body: dict[str, Any], contact_force: float) -> None:
        self._legs, self._radius, self._contact_force = Legs(body), body["foot_radius"], contact_force
        self._quarter_weight = body["mass"] * 9.81 / 4
        self._x, self.covariance = np.zeros(9), np.diag([0, 0, 0.1, 0.01, 0.01, 0.01, 0.01, 0.01, 0.01])
        self._step = np.eye(9)
        self._time: float | None = None
        self._yaw_offset, self._located, self._standing_for = 0.0, False, np.zeros(4)

    def update(self, reading: Reading) -> RobotState:
        w, x, y, z = (reading.quat_wxyz / math.hypot(*reading.quat_wxyz.tolist())).tolist()
        yaw = yaw_of(w, x, y, z)
        if self._time is None:
            self._time, self._yaw_offset = reading.time, -yaw
        if reading.pose is not None and np.isfinite(reading.pose).all():
            self._locate(reading.pose, yaw)
        cos, sin = math.cos(self._yaw_offset / 2), math.sin(self._yaw_offset / 2)
        quat = np.array([cos * w - sin * z, cos * x - sin * y, cos * y + sin * x, cos * z + sin * w])
        rotation = rotation_matrices(quat)

        dt, self._time = min(reading.time - self._time, _LONGEST_STEP), reading.time
        step = self._step
        step[:3, 3:6], step[3:6, 6:] = dt * _EYE, -dt * rotation
        self._x = step @ self._x
        self._x[3:6] += dt * (rotation @ reading.accel - _GRAVITY)
        self.covariance = step @ self.covariance @ step.T + dt * _PROCESS_NOISE

        contact = reading.foot_force > self._contact_force
        self._standing_for = (self._standing_for + dt) * contact
        if self._standing_for.any():
            self._feel(reading, rotation)
        return RobotState(
            base_pos=self._x[:3].copy(),
            base_quat_wxyz=quat,
            base_lin_vel=self._x[3:6] @ rotation,
            base_ang_vel=reading.gyro,
            joint_pos=reading.joint_pos,
            joint_vel=reading.joint_vel,
            foot_contact=contact,
            lin_vel_std=math.sqrt(self.covariance[3:6, 3:6].trace() / 3),
        )

    def _feel(self, reading: Reading, rotation: np.ndarray) -> None:
        """Each loaded foot rolls without sliding, and so tells the base's velocity and height."""
        feet, rates = self._legs.feet(reading.joint_pos), reading.joint_vel.reshape(4, 3, 1)
        moving = (feet.jacobian @ rates)[..., 0] - feet.position @ skew(reading.gyro)
        spin = reading.gyro + (feet.axes * rates).sum(1)
        velocities = (self._radius * spin @ skew(rotation[2]) - moving) @ rotation.T
        values = np.concatenate([self._radius - feet.position @ rotation[2:].T, velocities], axis=1)
        trust = np.minimum(self._standing_for / _SETTLING, 1) ** 2 * np.minimum(
            reading.foot_force / self._quarter_weight, 1.5
        )
        # A foot that disagrees with the IMU is probably slipping.
        expected = 4 * _LEG_SPEED**2 + 3 * self.covariance[3:6, 3:6].trace()
        trust = trust / (1 + (((velocities - self._x[3:6]) ** 2).sum(1) / expected) ** 2)
        variances = np.array([_LEG_HEIGHT, *[_LEG_SPEED] * 3]) ** 2 / (trust.sum() + 1e-9)
        self._correct(_LEG_ROWS, trust @ values / (trust.sum() + 1e-12), variances)

    def _locate(self, pose: np.ndarray, yaw: float) -> None:
        self._yaw_offset += math.remainder(pose[2] - yaw - self._yaw_offset, math.tau) * (
            _YAW_GAIN if self._located else 1
        )
        # A jump of the outside frame says nothing about the velocity.
        if not self._located or np.hypot(*(pose[:2] - self._x[:2])) > 15 * _POSE:
            self._x[:2], self._located = pose[:2], True
        self._correct(_POSE_ROWS, pose[:2], np.full(2, _POSE**2))

    def _correct(self, rows: slice, measured: np.ndarray, variances: np.ndarray) -> None:
        gain = np.linalg.solve(self.covariance[rows, rows] + np.diag(variances), self.covariance[rows]).T
        self._x = self._x + gain @ (measured - self._x[rows])
        covariance = self.covariance - gain @ self.covariance[rows]
        self.covariance = (covariance + covariance.T) / 2
