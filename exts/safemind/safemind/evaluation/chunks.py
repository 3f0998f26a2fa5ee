"""The unit of work: a few episodes of one method on one route, simulated as one batch."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from safemind.errors import UserError
from safemind.evaluation.episode import draw_episode
from safemind.evaluation.metrics import filter_activity, measure, terrain_changes
from safemind.evaluation.rollout import Rollout
from safemind.evaluation.scenario import Scenario
from safemind.evaluation.world import RECORD_STEP
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle

CHUNK_SIZE = 5
"""Fixed, so that no result depends on how the work is shared out."""
LONGEST_COURSE = 100.0
_KEPT = ("targets", "wanted", "status", "kappa", "binding")


class Chunk(NamedTuple):
    route: str
    method: str
    first: int
    size: int


@dataclass(frozen=True)
class Job:
    """What all the chunks of an evaluation share."""

    bundle: Bundle
    scenario: Scenario
    seed: int

    def check(self, routes: list[str], methods: list[str]) -> None:
        """Refuse now what would fail later, in a worker."""
        length = self.scenario.speed[1] * self.scenario.duration
        if length > LONGEST_COURSE and routes != ["T1"]:
            raise UserError(
                f"Speed times duration is {length:.0f} m. Only T1 can be longer than {LONGEST_COURSE:.0f} m."
            )
        for method in methods:
            self.start(Chunk("T1", method, 0, 1))

    def start(self, chunk: Chunk) -> Rollout:
        robot, indices = load_robot(self.bundle.robot), range(chunk.first, chunk.first + chunk.size)
        episodes = [draw_episode(robot, self.scenario, chunk.route, self.seed, index) for index in indices]
        return Rollout(self.bundle, chunk.method, self.scenario, episodes)

    def run(self, chunk: Chunk) -> list[dict[str, Any]]:
        """Each episode's figures, as plain values."""
        rollout, scenario = self.start(chunk), self.scenario
        world, steps = rollout.world, round(scenario.duration / RECORD_STEP)
        world.records = []
        ticks: list[dict[str, np.ndarray]] = []
        commands: list[np.ndarray] = []
        while len(world.records) < steps and not world.fallen.all():
            if rollout.controller.policy_is_due:
                command = rollout.route_command()
            ticks.append({name: value for name, value in rollout.tick(command).items() if name in _KEPT})
            commands += [command] * (len(world.records) - len(commands))
        truth = _stacked(world.records) | {"command": np.array(commands)}
        padded = np.minimum(np.arange(steps), len(commands) - 1)
        history, rows = _stacked(ticks), []
        for index, episode in enumerate(world.episodes):
            own = {name: values[padded, index] for name, values in truth.items()}
            row: dict[str, Any] = {"terrain": chunk.route, "method": chunk.method, "episode": chunk.first + index}
            # The robot's frozen limits, not the bundle's: a policy must not choose what it is judged by.
            row |= measure(world.robot, world.robot.spec.limits, scenario, episode, own)
            if "status" in history:
                upright = max(1, round(row["upright_time"] * scenario.rate_hz))
                activity = filter_activity(
                    {name: values[:upright, index] for name, values in history.items()},
                    self.bundle.manifest["filter"]["barriers"],
                    [step * RECORD_STEP for step in terrain_changes(episode, own)],
                    scenario.rate_hz,
                )
                row |= activity | {"curves": row["curves"] | activity["curves"]}
            rows.append({name: value.item() if isinstance(value, np.generic) else value for name, value in row.items()})
        return rows


def plan(routes: list[str], methods: list[str], episodes: int) -> list[Chunk]:
    starts = range(0, episodes, CHUNK_SIZE)
    return [Chunk(r, m, first, min(CHUNK_SIZE, episodes - first)) for first in starts for r in routes for m in methods]


def _stacked(records: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.array([record[name] for record in records]) for name in records[0]}
