"""This SafeMind's speed in turns with another checkout's, such as a release's. Each runs in processes of its own."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from safemind.benchmarks.problems import record_walk
from safemind.common.errors import UserError
from safemind.common.state import STATE_LAYOUT
from safemind.runtime.bundle import Bundle

Sides = tuple[float, float]
"""Ours, and the other checkout's."""
_PACKAGES = ("exts/safemind", "agents", "tasks", "scripts")
_ROBOT, _TICKS, _ITERATIONS = "a1", 400, 12
_STEPS, _BATCHED_STEPS = 384 * 16, 1536 * 24
"""What the backup policy learns from in an iteration: in MuJoCo, and in the batched simulator."""


def environments(checkout: Path) -> list[dict[str, str]]:
    """Ours, and one that imports the checkout's packages."""
    if missing := [name for name in _PACKAGES if not (checkout / name).is_dir()]:
        raise UserError(f"{checkout} is no checkout of SafeMind: it has no {missing[0]}.")
    paths = os.pathsep.join(str(checkout.resolve() / name) for name in _PACKAGES)
    return [dict(os.environ), os.environ | {"PYTHONPATH": paths}]


def tick_seconds(checkout: Path, ways: Sequence[str], turns: int) -> Iterator[tuple[str, Sides]]:
    """Of `Controller.step` with each side's own shipped policy. The `ways` are "compiled" and "onnxruntime"."""
    sides, walk = environments(checkout), record_walk(Bundle.open(_ROBOT), _TICKS, robots=1)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as running:
        file, splits = Path(folder, "walk.npz"), np.cumsum(list(STATE_LAYOUT.values()))
        np.savez(file, states=walk.states[:, 0].astype(float), commands=walk.commands[:, 0], splits=splits)
        command = [
            sys.executable,
            "-c",
            Path(__file__).with_name("tick_probe.py").read_text(),
            str(file),
            _ROBOT,
            *ways,
        ]
        probes = [
            running.enter_context(
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=side)
            )
            for side in sides
        ]
        for way in ways:
            seconds = np.array([[_turn(probe, way) for probe in probes] for _ in range(1 + turns)])[1:]
            for name, share in (("median", 0.5), ("p99", 0.99)):
                ours, theirs = np.quantile(seconds, share, axis=(0, 2)).tolist()
                yield f"{way}, {name}", (ours, theirs)


def _turn(probe: subprocess.Popen, way: str) -> np.ndarray:
    assert probe.stdin and probe.stdout
    print(way, file=probe.stdin, flush=True)
    if not (line := probe.stdout.readline()):
        raise UserError("A checkout could not run its controller.")
    return np.array(line.split(), float)


def iteration_seconds(checkout: Path, turns: int) -> Iterator[tuple[str, Sides]]:
    """Of `pretrain` on 1,024 robots, and of `_STEPS` steps of `fit-shield`'s backup policy."""
    sides, pretrained = environments(checkout), checkout / _PACKAGES[0] / "safemind/policies" / _ROBOT / "pretrained.pt"
    done = torch.load(pretrained, weights_only=True)["safemind"]["pretraining"]["iterations"]
    with tempfile.TemporaryDirectory() as folder:
        start, output = Path(folder, "start"), Path(folder, "output")
        _iteration(["fit-shield", "--output", start], _ITERATIONS, sides[1])
        shutil.copy(checkout / _PACKAGES[0] / "safemind/shields" / _ROBOT / "shield.pt", start)
        their_steps = _BATCHED_STEPS if (checkout / "agents/safemind_agents/batch").is_dir() else _STEPS
        commands: dict[str, tuple[int, list[list[str]], list[float]]] = {
            "pretrain": (done, [["--num_envs", "1024"]] * 2, [1, 1]),
            "fit-shield": (0, [[], ["--start", str(start)]], [_BATCHED_STEPS / _STEPS, their_steps / _STEPS]),
        }
        for name, (before, options, lengths) in commands.items():
            seconds = np.zeros((turns, len(sides)))
            for turn, side in np.ndindex(seconds.shape):
                output.mkdir()
                shutil.copy(pretrained, output)
                seconds[turn, side] = _iteration(
                    [name, "--output", output, *options[side]], before + _ITERATIONS, sides[side]
                )
                shutil.rmtree(output)
            ours, theirs = (np.median(seconds, axis=0) / lengths).tolist()
            yield name, (ours, theirs)


def _iteration(arguments: list[str | Path], iterations: int, environment: dict[str, str]) -> float:
    """The mean, from the first line of progress to the last. The command's later stages are not run."""
    command = [sys.executable, "-m", "safemind_cli", *arguments, _ROBOT, "--iterations", str(iterations)]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, env=environment
    ) as run:
        assert run.stderr
        times, line = [], ""
        for line in run.stderr:
            if found := re.search(rf" (\d+)/{iterations} ", line):
                times.append(time.perf_counter())
                if int(found[1]) == iterations:
                    run.send_signal(signal.SIGINT)
                    run.stderr.read()
                    return (times[-1] - times[0]) / (_ITERATIONS - 1)
    raise UserError(f"A checkout could not run {arguments[0]}: {line}")
