"""Checks each foot's force sensor against its leg's torques, which stand in for one that fails."""

from typing import Any

import numpy as np

from safemind.runtime.reading import Reading

FROM_TORQUES = "Its contact now comes from the leg's torques."
_LOADED = 0.15
"""Like the next two, a foot's load as a share of the robot's weight."""
_IN_CONTACT = 0.1
"""More than a sensor's threshold, as swinging a leg takes torque too."""
_UNLOADED = 0.04
_SWING_SPEED = 1.5
"""Of a leg's fastest joint [rad/s]."""
_DOUBT_TIME = 0.1
"""A sensor is passed over once it has contradicted the torques for this long, until it next switches [s]."""
_FAILURE_TIME = 0.5
"""And after this long it is reported [s]."""
_SHORTEST_LEVER = 0.03
"""As a share of the standing height. It keeps the force of a straight leg finite."""


class Contacts:
    def __init__(self, body: dict[str, Any], contact_force: float) -> None:
        self._weight, self._contact_force = body["mass"] * 9.81, contact_force
        self._regulariser = (_SHORTEST_LEVER * body["standing_height"]) ** 2 * np.eye(3)
        self._was_down, self._contradicted_for = [False] * 4, [0.0] * 4

    @property
    def failed(self) -> list[bool]:
        """For each foot's sensor."""
        return [time > _FAILURE_TIME for time in self._contradicted_for]

    def forces(self, reading: Reading, jacobian: np.ndarray, dt: float) -> np.ndarray:
        """What to take for `foot_force`. `jacobian` gives the feet's velocities, in axes whose z points up."""
        forces, speeds = reading.foot_force.tolist(), reading.joint_vel.reshape(4, 3).tolist()
        for foot, load in enumerate(self._loads(reading.torque, jacobian)):
            is_down = forces[foot] > self._contact_force
            swings = load < _UNLOADED and max(map(abs, speeds[foot])) > _SWING_SPEED
            if is_down != self._was_down[foot]:
                self._was_down[foot], self._contradicted_for[foot] = is_down, 0.0
            elif swings if is_down else load > _LOADED:
                self._contradicted_for[foot] += dt
            if self._contradicted_for[foot] > _DOUBT_TIME:
                # The sensors' threshold may be in a unit of their own.
                forces[foot] = max(load * self._weight, self._contact_force + 1) if load > _IN_CONTACT else 0.0
        return np.array(forces)

    def _loads(self, torque: np.ndarray, jacobian: np.ndarray) -> list[float]:
        """The upward part of the ground's force f on each foot, from  τ = −Jᵀ f,  over the weight."""
        normal = jacobian @ jacobian.swapaxes(1, 2) + self._regulariser
        pressing = np.linalg.solve(normal, jacobian @ torque.reshape(4, 3, 1))[:, 2, 0]
        return [-force / self._weight for force in pressing.tolist()]
