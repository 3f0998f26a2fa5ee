"""Whether this computer is fast enough, with the user's regions and instructions."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from safemind.deploy.monitors.faults import Fault
from safemind.deploy.supervisor import Phase, Supervisor
from safemind.runtime import Controller, Region
from safemind.runtime.reading import Reading

_ROUNDS = 3
_TICKS_AT_A_PLACE = 20
_CROWDED_PLACES = 4
_MOST_CANDIDATES = 256
_NEAR = 3.0
"""[m]"""
_BESIDE = 0.6
"""[m]"""
_COMMAND = np.array([0.5, 0.0, 0.0])


class _Rehearsal(Supervisor):
    """It walks a robot that is not there, so no fault counts."""

    def trip(self, fault: Fault | None, detail: str = "") -> None:
        if fault == Fault.EXCEPTION:
            raise RuntimeError(detail)

    def finish(self, now: float) -> None:
        """It goes on."""


def worst_tick(controller: Controller, body: dict[str, Any], regions: Sequence[Region]) -> float:
    """The processor time of the longest whole tick, among the regions where they are thickest [s].

    Each tick counts by the fastest of a few rounds, which leaves out what other programs and the warming up add.
    """
    places = np.repeat(_places(regions), _TICKS_AT_A_PLACE, axis=0)
    seconds = np.zeros((_ROUNDS, len(places)))
    for durations in seconds:
        supervisor = _Rehearsal(controller, body, contact_force=0.0)
        supervisor.phase = Phase.RUNNING
        for index, place in enumerate(places):
            now = index / controller.rate_hz
            reading, start = _standing(body, place, now), time.thread_time()
            supervisor.command("standing", _COMMAND, now)
            supervisor.tick(now, reading)
            durations[index] = time.thread_time() - start
        controller.reset()
    return float(seconds.min(0).max())


def _places(regions: Sequence[Region]) -> np.ndarray:
    """The start; and, for the most crowded regions, a corner and a place that faces it."""
    corners = np.reshape([region.rings[0][0] - [region.radius, 0.0] for region in regions], (-1, 2))
    candidates = corners[:: len(corners) // _MOST_CANDIDATES + 1]
    neighbours = [(np.abs(corners - corner).max(1) < _NEAR).sum() for corner in candidates]
    crowded = candidates[np.argsort(neighbours, kind="stable")[-_CROWDED_PLACES:]]
    return np.concatenate([np.zeros((2, 2)), crowded - [_BESIDE, 0.0], crowded])


def _standing(body: dict[str, Any], place: np.ndarray, now: float) -> Reading:
    """No signal repeats, or the monitors would stop at the frozen sensor."""
    flicker = 1e-6 * now
    return Reading(
        time=now,
        quat_wxyz=np.array([1.0, 0.0, 0.0, 0.0]),
        gyro=np.zeros(3) + flicker,
        accel=np.array([0.0, 0.0, 9.81]) + flicker,
        joint_pos=np.array(body["standing_pose"]),
        joint_vel=np.zeros(12) + flicker,
        torque=np.zeros(12),
        foot_force=np.full(4, body["mass"] * 9.81 / 4),
        temperature=np.zeros(12),
        pose=np.array([*place, 0.0]),
    )
