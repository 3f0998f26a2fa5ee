"""Training speed with and without the filter."""

import contextlib
import io
import resource
import time
from pathlib import Path

from safemind.benchmarks.timing import Timing
from safemind_agents.runner import SafeMindRunner
from safemind_tasks.task import Task


def training_speed(name: str, device: str, checkpoint: Path, repeats: int) -> dict[str, object]:
    """Whole iterations, rollout and update, from a walking policy. The two kinds take turns to share any noise."""
    task = Task.resolve(name, device, ["env.seed=0"])
    seconds: dict[bool, list[float]] = {True: [], False: []}
    with contextlib.redirect_stdout(io.StringIO()), task.open() as env:
        runner = SafeMindRunner(env, task.runner_cfg(), None, device)
        runner.load(str(checkpoint))
        for _ in range(repeats + 2):
            for enabled, times in seconds.items():
                runner.alg.term.enabled = enabled
                runner.alg.term.memory.zero_()
                start = time.perf_counter()
                runner.learn(1)
                times.append(time.perf_counter() - start)
    return {
        "num_envs": env.num_envs,
        "steps": env.num_envs * task.agent_cfg.num_steps_per_env,
        "with_filter": Timing.of(seconds[True][2:]),
        "without_filter": Timing.of(seconds[False][2:]),
        "peak_bytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    }
