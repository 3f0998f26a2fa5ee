"""Tries policies without their shield on flat ground, each at a few steady commands, all in one batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from safemind.common.rotations import rotation_matrices
from safemind.evaluation.methods import BASELINE
from safemind.evaluation.rollout import Rollout
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle
from safemind.runtime.policy_runner import PolicyRunner
from safemind.sim.episode import Episode, draw_episode
from safemind.sim.scenario import CALM
from safemind.sim.truth import Truth
from safemind.sim.world import RECORD_STEP

Command = tuple[float, float, float]
SCENARIO = replace(CALM, sensing="ideal", delay=(0.005, 0.005), scan_dropout=0.0)
"""Kind to the policy, so that a failure points to its wiring."""
SETTLING_TIME = 1.0
"""From a standing start, before the gait is judged [s]."""
TURN_RADIUS = 0.5
"""Makes a yaw rate comparable with a speed [m]."""


@dataclass(frozen=True)
class Walk:
    """One robot at one command."""

    command: Command
    fell_at: float | None
    truth: Truth
    """Its records from the end of `SETTLING_TIME` on, for as long as it was upright."""

    @property
    def velocities(self) -> np.ndarray:
        """(vx, vy, yaw rate) at each step, in the base's frame."""
        turns = rotation_matrices(self.truth["base_quat_wxyz"])
        linear = np.einsum("tji,tj->ti", turns, self.truth["base_lin_vel_w"])
        return np.c_[linear[:, :2], self.truth["base_ang_vel_b"][:, 2]]

    @property
    def miss(self) -> float:
        """How far its mean velocity is from the command [m/s]."""
        if self.fell_at is not None:
            return np.inf
        return float(np.linalg.norm((self.velocities.mean(0) - self.command) * [1, 1, TURN_RADIUS]))

    @property
    def error(self) -> float:
        """The same at each instant, as an RMS, so that it grows with lurching too [m/s]."""
        if self.fell_at is not None:
            return np.inf
        return float(np.sqrt((((self.velocities - self.command) * [1, 1, TURN_RADIUS]) ** 2).sum(1).mean()))


class _Runners:
    """Stands in for one `PolicyRunner`. Each policy has a block of rows, and rests once they have all fallen."""

    def __init__(self, bundles: Sequence[Bundle], rows_each: int, rollout: Rollout) -> None:
        self._runners = [PolicyRunner(bundle, rows_each, SCENARIO.rate_hz) for bundle in bundles]
        self._world = rollout.world

    def _running(self) -> np.ndarray:
        return ~self._world.fallen.reshape(len(self._runners), -1).all(1)

    @property
    def is_due(self) -> bool:
        return any(runner.is_due for runner, runs in zip(self._runners, self._running(), strict=True) if runs)

    def step(self, state: np.ndarray, command: np.ndarray, _: np.ndarray) -> np.ndarray:
        blocks = zip(np.split(state, len(self._runners)), np.split(command, len(self._runners)), strict=True)
        for runner, runs, block in zip(self._runners, self._running(), blocks, strict=True):
            if runs:
                runner.step(*block)
        targets = np.concatenate([runner.targets for runner in self._runners])
        # A policy that gives no number leaves its joints limp, where MuJoCo would reset the robot.
        return np.where(np.isfinite(targets), targets, self._world.truth["joint_pos"]).astype(np.float32)


def try_walking(bundles: Sequence[Bundle], commands: Mapping[str, Command], duration: float) -> list[dict[str, Walk]]:
    """Each bundle's walks. They are for one robot, and meet the same noise."""
    first, scenario = bundles[0], replace(SCENARIO, duration=duration)
    drawn = [draw_episode(load_robot(first.robot), scenario, "T1", 0, index) for index in range(len(commands))]
    episodes = [_for(bundle, first, episode, index) for bundle in bundles for index, episode in enumerate(drawn)]
    rollout = Rollout(first, BASELINE, scenario, episodes)
    rollout.policy = rollout.loop.policy = _Runners(bundles, len(commands), rollout)
    world = rollout.world
    world.records = []
    wanted = np.tile(np.array(list(commands.values()), np.float32), (len(bundles), 1))
    while world.time < duration - 1e-9 and not world.fallen.all():
        rollout.tick(wanted)
    records = {name: np.array([record[name] for record in world.records]) for name in world.records[0]}
    walks = iter(_walk(records, row, command) for row, command in enumerate([*commands.values()] * len(bundles)))
    return [{name: next(walks) for name in commands} for _ in bundles]


def _for(bundle: Bundle, first: Bundle, episode: Episode, index: int) -> Episode:
    """The world has the first bundle's gains, so another's enter as a scale."""
    own, shared = (np.array([each.settings.fields()[name] for name in ("kp", "kd")]) for each in (bundle, first))
    scale = np.divide(own, shared, out=np.ones((2, 12)), where=np.greater(shared, 0))
    return replace(episode, gain_scale=scale, noise=np.random.default_rng(index))


def _walk(records: Truth, row: int, command: Command) -> Walk:
    fallen = records["fallen"][:, row]
    upright = int((~fallen).sum())
    judged = slice(round(SETTLING_TIME / RECORD_STEP), upright)
    fell_at = upright * RECORD_STEP if fallen[-1] else None
    return Walk(command, fell_at, {name: values[judged, row] for name, values in records.items()})
