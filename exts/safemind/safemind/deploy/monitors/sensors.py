"""Finds a sensor that has frozen while the robot's clock goes on.

A live IMU, or twelve live encoders, never repeat to the last bit for long. A quaternion or one encoder may, at rest, so
those count as frozen only when another signal shows that they should have moved.
"""

import math

import numpy as np

from safemind.runtime.reading import Reading

FROZEN_AFTER = 0.06
"""[s]"""
_CLEAR_TURN = 0.003
"""Of the base [rad]."""
_LEAST_TURN_RATE = 0.03
"""A slower one may be the gyro's bias [rad/s]."""
_CLEAR_SPEED = 0.5
"""Of a joint [rad/s]."""
_CLEAR_TRAVEL = 0.02
"""Of a joint [rad]."""
_LEAST_SPEED = 0.2
"""A slower joint may read as still [rad/s]."""
_CLEAR_REQUEST = 0.05
"""A target that moves this far overcomes a joint's friction [rad]."""
_NO_TURN = np.zeros(3)


class FrozenImu:
    def __init__(self) -> None:
        self._last = dict.fromkeys(("gyro", "accelerometer", "attitude"), b"")
        self._same_for, self._turned = dict.fromkeys(self._last, 0.0), _NO_TURN

    def update(self, reading: Reading, dt: float) -> list[str]:
        """The frozen parts."""
        for name, signal in zip(self._last, (reading.gyro, reading.accel, reading.quat_wxyz), strict=True):
            bits = signal.tobytes()
            self._same_for[name], self._last[name] = (self._same_for[name] + dt) * (bits == self._last[name]), bits
        held_for = self._same_for["attitude"]
        self._turned = self._turned + reading.gyro * dt if held_for else _NO_TURN
        has_turned = math.hypot(*self._turned.tolist()) > max(_CLEAR_TURN, _LEAST_TURN_RATE * held_for)
        repeating = [name for name, time in self._same_for.items() if time > FROZEN_AFTER]
        return [name for name in repeating if name != "attitude" or has_turned]


class FrozenEncoder:
    """Of one joint."""

    def __init__(self) -> None:
        self._angle = self._speed = math.nan
        self._angle_same_for = self._speed_same_for = 0.0
        self._first_angle = self._first_target = 0.0
        """When the speed last changed."""

    @property
    def repeats(self) -> bool:
        return self._angle_same_for > FROZEN_AFTER and self._speed_same_for > FROZEN_AFTER

    def update(self, angle: float, speed: float, target: float, dt: float) -> bool:
        """Whether it repeats where it should have moved."""
        self._angle_same_for = self._angle_same_for + dt if angle == self._angle else 0.0
        if speed == self._speed:
            self._speed_same_for += dt
        else:
            self._speed_same_for, self._first_angle, self._first_target = 0.0, angle, target
        self._angle, self._speed, held_for = angle, speed, self._speed_same_for
        if self._angle_same_for > FROZEN_AFTER and abs(speed) > _CLEAR_SPEED:
            return True
        if held_for <= FROZEN_AFTER:
            return False
        contradicts = abs(angle - self._first_angle - speed * held_for) > max(_CLEAR_TRAVEL, _LEAST_SPEED * held_for)
        return contradicts or (self.repeats and abs(target - self._first_target) > _CLEAR_REQUEST)
