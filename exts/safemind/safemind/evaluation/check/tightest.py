"""Bisects for the tightest value of each limit at which a shielded policy still walks. All limits share one batch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safemind.evaluation.check.fit import Fit
from safemind.evaluation.margins import violations
from safemind.evaluation.rollout import Rollout
from safemind.robots import Robot, load_robot
from safemind.runtime.bundle import Bundle
from safemind.sim.episode import draw_episode
from safemind.sim.scenario import CALM, TIGHT_LIMITS
from safemind.sim.truth import base_lin_vel_b
from safemind.sim.world import RECORD_STEP

COMMAND = (0.6, 0.0, 0.0)
MOST_BROKEN = 0.05
"""A limit holds if it is broken on no more than this share of steps."""
LEAST_SPEED = 0.5
"""The policy still walks at this share of its free speed."""
_MOST_BACKUP = 0.1
_HALVINGS = 5
_SCENARIO = replace(CALM, duration=7.0)
_SETTLING_TIME = 3.5
"""The posture, the governor and the motors' heat take this long [s]."""
_JUDGED = dict(TIGHT_LIMITS.values())


class Tightest(NamedTuple):
    value: float
    speed: float
    """Against that with no tight limit."""


class _Outcome(NamedTuple):
    holds: bool
    speed: float


def tightest(bundle: Bundle, fits: Sequence[Fit]) -> dict[str, Tightest]:
    """By limit. One is left out if no value that was tried let the policy walk."""
    robot, found = load_robot(bundle.robot), dict[str, Tightest]()
    ends = {fit.name: [fit.suiting, _hopeless(robot, fit.name)] for fit in fits if fit.suiting}
    for _ in range(_HALVINGS):
        values = {name: float(f"{np.mean(pair):.3g}") for name, pair in ends.items()}
        free, *outcomes = _try(bundle, [{}, *({name: value} for name, value in values.items())])
        for (name, value), outcome in zip(values.items(), outcomes, strict=True):
            walks = outcome.holds and outcome.speed > LEAST_SPEED * free.speed > 0
            ends[name][not walks] = value
            if walks:
                found[name] = Tightest(value, outcome.speed / free.speed)
    return found


def _hopeless(robot: Robot, name: str) -> float:
    lower_bounds = {
        "min_height": 1.3 * robot.standing_height,
        "joint_margin": np.ptp(robot.joint_ranges, axis=1).min() / 2,
    }
    return float(lower_bounds.get(name, 0.0))


def _try(bundle: Bundle, changes: Sequence[dict[str, float]]) -> list[_Outcome]:
    """The same episode under each set of limits."""
    robot = load_robot(bundle.robot)
    rollout = Rollout(bundle, "safemind", _SCENARIO, [draw_episode(robot, _SCENARIO, "T1", 0, 0) for _ in changes])
    world, each = rollout.world, [rollout.settings.with_stored_limits(change, warn=False) for change in changes]
    assert rollout.loop.filter is not None
    for index, settings in enumerate(each):
        rollout.loop.filter.configure(settings, slice(index, index + 1))
    world.records, command = [], np.tile(np.float32(COMMAND), (len(changes), 1))
    backup = np.mean(
        [rollout.tick(command)["recovering"] for _ in range(round(_SCENARIO.duration * _SCENARIO.rate_hz))], 0
    )
    records, settled = world.records, slice(round(_SETTLING_TIME / RECORD_STEP), None)

    def outcome(index: int) -> _Outcome:
        truth = {name: np.array([record[name][index] for record in records]) for name in records[0]}
        broken = violations(robot, each[index].limits, None, truth)
        judged = [broken[kind] for name in changes[index] for kind in _JUDGED[name]]
        share = np.any([truth["fallen"], *judged], axis=0)[settled].mean()
        holds = not world.fallen[index] and share <= MOST_BROKEN and backup[index] <= _MOST_BACKUP
        return _Outcome(bool(holds), float(base_lin_vel_b(truth)[settled, 0].mean()))

    return [*map(outcome, range(len(changes)))]
