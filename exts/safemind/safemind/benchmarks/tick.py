"""The runtime's latency."""

import time
from dataclasses import replace

import numpy as np

from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.scenario import Scenario
from safemind.evaluation.sensors import sense
from safemind.runtime.foreign import open_policy
from safemind.runtime.runners import FilterRunner, PolicyRunner

_WARM_UP = 50


def tick_latency(policy: str, ticks: int, compiled: bool) -> tuple[float, float]:
    """The median and the 99th percentile, on states recorded from walking under pushes [s]."""
    bundle = replace(open_policy(policy), compiled=compiled)
    points = np.array(bundle.manifest["terrain_points"]) if bundle.uses_terrain else None
    rollout, recorded = Job(bundle, Scenario(duration=600.0), 0).start(Chunk("T1", "safemind", 0, 1)), []
    for _ in range(ticks + _WARM_UP):
        command = rollout.operator.command()
        recorded.append((sense(rollout.world, points), command))
        rollout.tick(command)
    acting, filtering = PolicyRunner(bundle, 1, bundle.settings.rate_hz), FilterRunner(bundle, 1, bundle.settings)
    seconds = []
    for state, command in recorded:
        goal = np.c_[command, rollout.goal[:, 3:]]
        start = time.perf_counter()
        filtering.step(state, goal, acting.step(state, command))
        seconds.append(time.perf_counter() - start)
    median, p99 = np.quantile(seconds[_WARM_UP:], [0.5, 0.99])
    return float(median), float(p99)
