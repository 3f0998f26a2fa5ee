"""All that the control loop is told about a `Trial`: the state, the terrain heights, and what the motors report."""

import numpy as np

from safemind.common.state import BASE_LIN_VEL, TERRAIN_HEIGHTS
from safemind.runtime.loop import Sensed
from safemind.sim.scanner import scanner_of
from safemind.sim.sensors import TorqueSensors, rounded, sensors_of
from safemind.sim.trial import Trial


class Senses:
    """The scan of `points` is renewed whenever the policy acts, and read between only for a filter that takes it."""

    def __init__(self, world: Trial, points: np.ndarray | None, filter_scans: bool) -> None:
        self._world, self._sensors, self._torques = world, sensors_of(world), TorqueSensors(world)
        self._scanner, self._filter_scans = None if points is None else scanner_of(world, points), filter_scans
        self._held: np.ndarray | None = None

    def read(self, policy_acts: bool) -> Sensed:
        if self._scanner and policy_acts:
            self._scanner.redraw()
        scenario, sensed = self._world.scenario, self._sensors.read()
        scan = [self._scanner.read()] if self._scanner and (policy_acts or self._filter_scans) else []
        state = rounded(np.concatenate([sensed.state, *scan], axis=1, dtype=np.float32), scenario.precision)
        # In a blackout the map is lost, and the estimate of the base's velocity stands still.
        if self._world.during(scenario.blackout) and self._held is not None:
            state[:, BASE_LIN_VEL], state[:, TERRAIN_HEIGHTS] = self._held, np.nan
        self._held = state[:, BASE_LIN_VEL]
        return sensed._replace(
            state=state, torque=self._torques.read(), temperature=self._world.heat.winding.round().astype(np.float32)
        )
