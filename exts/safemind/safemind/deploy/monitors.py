"""The conditions on which the supervisor gives up and damps."""

import math
from collections import deque
from enum import Enum

import numpy as np

from safemind.common.rotations import tilt_of
from safemind.common.status import QPStatus
from safemind.deploy.link import Reading
from safemind.robots.description import FALLEN_HEIGHT

STALE_AFTER = 0.05
MAX_TILT, MAX_TEMPERATURE = 0.8, 80.0
_POWER_PER_KG, _OVERPOWER_TIME, _SOLVER_TIME = 50.0, 0.25, 0.1
_DEADLINE_WINDOW, _MOST_MISSED = 100, 20
_PLAUSIBLE = 1e5


class Fault(Enum):
    STALE = "no fresh state for 50 ms"
    NAN = "a value is not a number"
    FALL = "the robot has fallen"
    HEAT = "a drive is overheating"
    POWER = "lasting overpower"
    SOLVER = "lasting solver failure"
    DEADLINES = "too many missed deadlines"
    STALL = "the control loop stalled"
    STOP = "the stop button"
    EXCEPTION = "an exception"
    SIGNAL = "interrupted"


class Monitors:
    def __init__(self, mass: float, standing_height: float, period: float) -> None:
        self._max_power, self._lowest, self._period = _POWER_PER_KG * mass, FALLEN_HEIGHT * standing_height, period
        self._overpower = self._failing = 0.0
        self._missed: deque[bool] = deque(maxlen=_DEADLINE_WINDOW)

    def of_reading(self, reading: Reading) -> Fault | None:
        if reading.stop:
            return Fault.STOP
        quat = reading.quat_wxyz.tolist()
        if not (np.abs(reading.signals()).max() < _PLAUSIBLE and 0.5 < math.hypot(*quat) < 2):
            return Fault.NAN
        if tilt_of(*quat) > MAX_TILT:
            return Fault.FALL
        if reading.temperature > MAX_TEMPERATURE:
            return Fault.HEAT
        self._overpower = self._lasting(
            self._overpower, np.abs(reading.torque * reading.joint_vel).sum() > self._max_power
        )
        return Fault.POWER if self._overpower > _OVERPOWER_TIME else None

    def of_walking(self, status: QPStatus, height: float) -> Fault | None:
        if status == QPStatus.INVALID_INPUT:
            return Fault.NAN
        self._failing = self._lasting(self._failing, status == QPStatus.MAX_ITERATIONS)
        return Fault.SOLVER if self._failing > _SOLVER_TIME else Fault.FALL if height < self._lowest else None

    def of_timing(self, missed: bool) -> Fault | None:
        self._missed.append(missed)
        return Fault.DEADLINES if missed and sum(self._missed) > _MOST_MISSED else None

    def _lasting(self, time: float, now: bool) -> float:
        """It counts down again, so that a single good tick does not clear it."""
        return max(0.0, time + (self._period if now else -self._period))
