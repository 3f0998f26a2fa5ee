"""Running a bundle in a `World`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safemind.errors import choose
from safemind.evaluation.compliance import brief
from safemind.evaluation.episode import Episode
from safemind.evaluation.operator import REPORT_PERIOD, Operator, report
from safemind.evaluation.scenario import Scenario
from safemind.evaluation.sensors import rounded, sense
from safemind.evaluation.world import World
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle
from safemind.runtime.runners import FilterRunner, PolicyRunner, command_filter
from safemind.semantics.command_filter import NO_CEILING, Situation
from safemind.settings import Settings

BASELINE = "unfiltered"
METHODS: dict[str, dict[str, Any] | None] = {
    "safemind": {},
    BASELINE: None,
    "kappa-zero": {"max_kappa": 0.0},
    "no-recovery": {"recovery": False},
    **{f"risk-{percent}": {"risk": percent / 100} for percent in (1, 2, 5, 10)},
}
"""Each method's changes to the bundle's settings, or None for no filter."""


def method_settings(bundle: Bundle, method: str, scenario: Scenario) -> Settings:
    changes, limits = choose("method", method, METHODS) or {}, bundle.settings.limits.updated(scenario.limits)
    return replace(bundle.settings, rate_hz=scenario.rate_hz, limits=limits, **changes)


class Rollout:
    """A method and a batch of episodes, advanced tick by tick."""

    def __init__(self, bundle: Bundle, method: str, scenario: Scenario, episodes: Sequence[Episode]) -> None:
        self.settings = method_settings(bundle, method, scenario)
        self.policy = PolicyRunner(bundle, len(episodes), scenario.rate_hz)
        self.filter = None if method == BASELINE else FilterRunner(bundle, len(episodes), self.settings)
        self.world = World(load_robot(bundle.robot), self.settings, scenario, episodes)
        self._points = np.array(bundle.manifest["terrain_points"]) if bundle.uses_terrain else None
        self._filter_scans = bool(bundle.manifest["filter"] and bundle.manifest["filter"]["terrain"])
        self.operator = Operator(self.world)
        self.goal = np.full((len(episodes), 4), NO_CEILING, np.float32)
        """The command that the policy was given, and the base's ceiling."""
        self._model_error, self._period = np.zeros(len(episodes)), 1 / bundle.manifest["policy"]["rate_hz"]
        self._next_report = 0.0
        self._commands = [command_filter(bundle, self.settings) for _ in episodes if self.filter and scenario.has_rules]
        for commands, episode in zip(self._commands, episodes, strict=False):
            brief(commands.surroundings, scenario, episode)

    def tick(self, command: np.ndarray) -> dict[str, np.ndarray]:
        """The filter's result, with the `state` that it was given and the policy's `wanted` targets."""
        state = sense(self.world, self._points if self._filter_scans or self.policy.is_due else None)
        if self.policy.is_due:
            self.goal[:, :3] = command
            self._filter_commands(state, command)
        wanted = self.policy.step(state, self.goal[:, :3].copy())
        result = {"targets": wanted}
        if self.filter:
            result = self.filter.step(state, self.goal, wanted)
            self._model_error = result["variance"][:, 0]
        self.world.step(rounded(result["targets"], self.world.scenario.precision))
        return result | {"state": state, "wanted": wanted}

    def _filter_commands(self, state: np.ndarray, command: np.ndarray) -> None:
        if self._commands and self.world.time > self._next_report - 1e-6:
            report(self.world, self._commands)
            self._next_report += REPORT_PERIOD
        for index, commands in enumerate(self._commands):
            now = Situation.of(self.world.truth["qpos"][index], state[index], float(self._model_error[index]))
            self.goal[index, :3], self.goal[index, 3] = commands(now, command[index].astype(float), self._period)
            commands.pass_time(self._period)
