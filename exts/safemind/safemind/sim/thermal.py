"""Motors that warm up: a winding inside a case, each with its own heat capacity.

The constants are those that the Open-Source Leg project (opensourceleg.math.ThermalModel, by Jianping Lin and Gray C.
Thomas) gives for its fanless actuator, which is of a small quadruped's size. Every motor here loses, at its rated
torque, what that one does at 23.7 N m through a gear of 9. They were not measured on any of our robots.
"""

import numpy as np

_WINDING_CAPACITY, _CASE_CAPACITY = 16.3, 512.0
"""[J/K]"""
_WINDING_TO_CASE, _CASE_TO_AIR = 1.07, 1.94
"""[K/W]"""
_RATED_LOSS = 0.376 * (23.7 / (9 * 0.1133)) ** 2
"""The resistance times the current squared, at 65 °C [W]."""
_COPPER = 0.00393
"""The resistance's growth [1/K]."""


class MotorHeat:
    """Each robot starts at its `ambient` temperature."""

    def __init__(self, rated_torques: np.ndarray, robots: int, ambient: float) -> None:
        self._rated, self._ambient = rated_torques, ambient
        self.winding, self.case = np.full((2, robots, 12), ambient)
        """[°C]. A motor's sensor reads the first."""

    def advance(self, torque_squared: np.ndarray, dt: float) -> None:
        loss = _RATED_LOSS * torque_squared / self._rated**2 * (1 + _COPPER * (self.winding - 65))
        passed = (self.winding - self.case) / _WINDING_TO_CASE
        self.winding += (loss - passed) * (dt / _WINDING_CAPACITY)
        self.case += (passed - (self.case - self._ambient) / _CASE_TO_AIR) * (dt / _CASE_CAPACITY)
