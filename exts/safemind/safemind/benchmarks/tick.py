"""The runtime's latency."""

import time

import numpy as np

from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.scenario import Scenario
from safemind.runtime.batch import BatchController
from safemind.runtime.bundle import Bundle

_WARM_UP = 50


def tick_latency(policy: str, ticks: int) -> tuple[float, float]:
    """The median and the 99th percentile, on states recorded from walking under pushes [s]."""
    bundle = Bundle.open(policy)
    rollout, recorded = Job(bundle, Scenario(duration=600.0), 0).start(Chunk("T1", "safemind", 0, 1)), []
    for _ in range(ticks + _WARM_UP):
        command = rollout.route_command()
        recorded.append((rollout.tick(command)["state"], command))
    controller, seconds = BatchController(bundle, 1), []
    for state, command in recorded:
        start = time.perf_counter()
        controller.step(state, command)
        seconds.append(time.perf_counter() - start)
    median, p99 = np.quantile(seconds[_WARM_UP:], [0.5, 0.99])
    return float(median), float(p99)
