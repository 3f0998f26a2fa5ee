"""Training speed with and without the filter."""

import contextlib
import io
import multiprocessing
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from safemind.benchmarks.timing import Timing
from safemind.common.shipped import policy_path
from safemind.robots import robot_spec
from safemind_agents import checkpoint
from safemind_agents.runner import SafeMindRunner
from safemind_tasks.task import Task

_WARM_UP = 1


class Speed(NamedTuple):
    task: str
    num_envs: int
    steps: int
    with_filter: Timing
    without_filter: Timing
    peak_bytes: int


def training_speeds(policy: str, device: str, repeats: int) -> Iterator[Speed]:
    """Flat and Rough. The one that suits `policy` starts from its checkpoint, and the other from the scripted trot."""
    path = policy_path(policy)
    trained = checkpoint.read(path)["safemind"]["filter_cfg"]
    for kind in ("Flat", "Rough"):
        name = f"SafeMind-Velocity-{kind}-{robot_spec(trained['robot']).task_name}"
        # A process can hold only one simulation.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            start = path if trained["terrain"] == (kind == "Rough") else None
            yield pool.submit(_speed, name, device, start, repeats).result()


def _speed(name: str, device: str, start: Path | None, repeats: int) -> Speed:
    """Whole iterations, rollout and update. The two kinds take turns to share any noise."""
    seconds: dict[bool, list[float]] = {True: [], False: []}
    with contextlib.redirect_stdout(io.StringIO()):
        task = Task.resolve(name, device, ["env.seed=0"])
        with task.open() as env:
            runner, agent = SafeMindRunner(env, task.runner_cfg(), None, device), task.agent_cfg
            runner.load(str(start)) if start else runner.learn(agent.algorithm.guided_steps // agent.num_steps_per_env)
            for _ in range(repeats + _WARM_UP):
                for enabled, times in seconds.items():
                    runner.alg.term.enabled = enabled
                    runner.alg.term.controller.reset(slice(None))
                    began = time.perf_counter()
                    runner.learn(1)
                    times.append(time.perf_counter() - began)
    timings = [Timing.of(times[_WARM_UP:]) for times in seconds.values()]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return Speed(name, env.num_envs, env.num_envs * agent.num_steps_per_env, timings[0], timings[1], peak)
