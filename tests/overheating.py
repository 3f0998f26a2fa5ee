"""A loaded robot that walks ahead for long enough to overheat.

As a script it prints the distance and the hottest motor: `shielded POLICY SEED`, or `scaled POLICY SEED`.
"""

import sys
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np

from safemind.deploy.monitors.actuators import Oscillating, Rattling
from safemind.deploy.supervisor import Phase
from safemind.evaluation.chunks import Chunk, Job
from safemind.runtime.foreign import open_policy
from safemind.sim.scenario import CALM
from safemind.twin.lockstep import Lockstep

LOADED = replace(CALM, payload=0.35, ambient=43.0)
COMMAND = np.array([1.0, 0.0, 0.0], np.float32)
HALF_AN_HOUR = 1800.0
SCALES = (0.0, 0.1, 0.15, 0.2, 0.25, 0.3, 0.5, 0.75, 1.0)


class Second(NamedTuple):
    hottest: float
    distance: float
    reason: str


def shielded(bundle, scenario, seed, duration, prepare=lambda twin: None):
    """The runner's supervisor on the twin. Returns them, and a record of each second until the run ends."""
    pair, seconds, distance = Lockstep(bundle, scenario, seed=seed), [], 0.0
    pair.stand_up()
    prepare(pair.twin)
    while len(seconds) < duration and pair.supervisor.phase != Phase.DAMPING:
        start, hottest, reason = pair.twin.position[:2], 0.0, ""
        for _ in range(200):
            result = pair.step(COMMAND).result
            hottest, reason = max(hottest, pair.twin.temperature.max()), result.reason if result else reason
        distance += np.linalg.norm(pair.twin.position[:2] - start)
        seconds.append(Second(hottest, distance, reason))
    return pair, seconds


@mock.patch.object(Oscillating, "update", lambda *_: False)
@mock.patch.object(Rattling, "update", lambda *_: False)
def print_shielded(bundle, seed):
    """The runner's watch for shaking legs is off: the rl_sar policy's ordinary gait trips it."""
    pair, seconds = shielded(bundle, LOADED, seed, HALF_AN_HOUR)
    hottest, supervisor = max(second.hottest for second in seconds), pair.supervisor
    print(
        f"{len(seconds)} s, {seconds[-1].distance:.0f} m, at most {hottest:.1f} °C",
        supervisor.fault,
        supervisor.overload,
    )


def print_scaled(bundle, seed):
    """The policy alone, at each constant share of the command."""
    rollout = Job(bundle, replace(LOADED, duration=HALF_AN_HOUR), seed).start(Chunk("T1", "unfiltered", 0, len(SCALES)))
    world, commands = rollout.world, np.float32(SCALES)[:, None] * COMMAND
    distance, hottest, overheated_at = np.zeros(len(SCALES)), np.zeros(len(SCALES)), np.full(len(SCALES), np.inf)
    while world.time < HALF_AN_HOUR:
        start = world.truth["base_pos"][:, :2]
        for _ in range(200):
            rollout.tick(commands)
        distance += np.linalg.norm(world.truth["base_pos"][:, :2] - start, axis=1)
        hottest = np.maximum(hottest, world.heat.winding.max(1))
        overheated_at[(hottest > world.robot.limits.max_temperature) & (overheated_at == np.inf)] = world.time
    for row in zip(SCALES, distance, hottest, overheated_at, world.fallen, strict=True):
        print("scale {:.2f}: {:.0f} m, at most {:.1f} °C, over at {:.0f} s, fell {}".format(*row))


if __name__ == "__main__":
    study, policy, seed = sys.argv[1:]
    {"shielded": print_shielded, "scaled": print_scaled}[study](open_policy(policy).compiling(True), int(seed))
