"""Running a bundle in a `World`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safemind.errors import choose
from safemind.evaluation.episode import Episode
from safemind.evaluation.rotations import heading
from safemind.evaluation.scenario import Scenario
from safemind.evaluation.sensors import rounded, sense
from safemind.evaluation.world import World
from safemind.robots import load_robot
from safemind.runtime.batch import BatchController
from safemind.runtime.bundle import Bundle
from safemind.terrains.route import steer

BASELINE = "unfiltered"
METHODS: dict[str, dict[str, float] | None] = {"safemind": {}, BASELINE: None, "kappa-zero": {"max_kappa": 0.0}}
"""Each method's changes to the bundle's settings, or None for no filter."""


class Rollout:
    """A method and a batch of episodes, advanced tick by tick."""

    def __init__(self, bundle: Bundle, method: str, scenario: Scenario, episodes: Sequence[Episode]) -> None:
        changes = choose("method", method, METHODS)
        settings = replace(bundle.settings, rate_hz=scenario.rate_hz, **changes or {})  # type: ignore[arg-type]
        self.controller = BatchController(bundle, len(episodes), changes is not None, settings)
        self.world = World(load_robot(bundle.robot), settings, scenario, episodes)
        self._terrain = bundle.uses_terrain

    def route_command(self) -> np.ndarray:
        """The episode's speed along the course's centre line."""
        qpos = self.world.truth["qpos"]
        speeds = [episode.speed for episode in self.world.episodes]
        return np.stack([speeds, *steer(qpos[:, 1], heading(qpos[:, 3:7]))], axis=1, dtype=np.float32)

    def tick(self, command: np.ndarray) -> dict[str, np.ndarray]:
        """The controller's result, with the `state` that it was given and the policy's `wanted` targets."""
        state = sense(self.world, self._terrain)
        result = self.controller.step(state, command)
        self.world.step(rounded(result["targets"], self.world.scenario.precision))
        return result | {"state": state, "wanted": self.controller.wanted}
