"""A real-time run of `safemind deploy` against `safemind twin`, each in its own process."""

import contextlib
import functools
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safemind.common.errors import UserError
from safemind.deploy.links.addresses import Address
from safemind.deploy.log import read_log
from safemind.runtime.foreign import open_policy
from safemind.twin.ros_master import private_master

_COMMAND = [sys.executable, "-m", "safemind_cli"]
_STANDING_UP = 5
"""[s]"""
_WALK = ["0.5", "0", "0.15"]
_TWIN_PRIORITY = 5
"""Under the runner's. A robot has a computer of its own, so other programs should not hold the twin up."""
_STEAL = 7
"""Its place among the eight kinds of processor time in /proc/stat."""


class _Sample(NamedTuple):
    is_armed: bool
    resident_bytes: int
    processor_times: np.ndarray


def rehearse(
    policy: str, seconds: float, link: str | None = None, flags: Sequence[str] = (), runner_cores: Sequence[int] = ()
) -> dict[str, Any]:
    """Unless `link` names another, the A1 goes over UDP and any other robot over ROS 1, with a master of its own."""
    robot = open_policy(policy).robot
    link = link or ("udp://127.0.0.1:0" if robot == "a1" else "ros")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        log, truth = Path(folder, "run.mcap"), Path(folder, "truth.csv")
        environment = dict(os.environ)
        if Address.parse(link).scheme == "ros":
            environment = stack.enter_context(private_master(Path(folder), environment))
        start = functools.partial(subprocess.Popen, env=environment, text=True)
        words = ["twin", robot, "--robot", link, "--sticks", *_WALK]
        twin = stack.enter_context(start([*_COMMAND, *words, "--truth", truth], stdout=subprocess.PIPE))
        stack.callback(twin.terminate)
        ready = twin.stdout and re.search(r"ready at (\S+)\. ", twin.stdout.readline())
        if not ready:
            raise UserError("The twin did not start.")
        with contextlib.suppress(OSError):
            os.sched_setscheduler(twin.pid, os.SCHED_RR, os.sched_param(_TWIN_PRIORITY))
        words = ["deploy", policy, "--robot", ready[1], "--yes", "--duration", str(seconds), *flags]
        runner = stack.enter_context(start([*_COMMAND, *words, "--log", log], stdin=subprocess.DEVNULL))
        stack.callback(runner.terminate)
        if runner_cores:
            os.sched_setaffinity(runner.pid, runner_cores)
        samples = []
        while runner.poll() is None:
            # The log is opened just before the robot is armed.
            samples.append(_Sample(log.exists(), _resident_bytes(runner.pid), _processor_times()))
            if runner_cores and samples[-1].is_armed:  # by now it has started any detector, on the other cores
                with contextlib.suppress(OSError):
                    for thread in Path(f"/proc/{runner.pid}/task").iterdir():
                        os.sched_setaffinity(int(thread.name), runner_cores[:1])
            time.sleep(1)
        twin.terminate()
        twin.wait()
        armed = [sample for sample in samples if sample.is_armed and sample.resident_bytes]
        if len(armed) < 2:
            raise UserError("The runner did not arm.")
        walking = armed[_STANDING_UP : _STANDING_UP + round(seconds) - 1] or armed
        memory = walking[0].resident_bytes, walking[-1].resident_bytes, max(item.resident_bytes for item in samples)
        spent = np.diff([sample.processor_times for sample in armed], axis=0)
        steal = spent[:, _STEAL].sum() / spent.sum(), (spent[:, _STEAL] / spent.sum(1)).max()
        return _score(log, truth) | {"link": Address.parse(link).scheme, "memory": memory, "steal": steal}


def _processor_times() -> np.ndarray:
    """Of all cores, since the computer started."""
    return np.array(Path("/proc/stat").read_text().split()[1 : _STEAL + 2], float)


def _resident_bytes(process: int) -> int:
    found = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def _score(log: Path, truth: Path) -> dict[str, Any]:
    estimates, summary, heard = [], {}, None
    for topic, message in read_log(log):
        if topic == "/sensors":
            heard = message["time"]
        elif topic == "/controller" and heard is not None:
            estimates.append([heard, *message["state"]["base_lin_vel"]])
        elif topic == "/summary":
            summary = message
    if not estimates:
        raise UserError("The robot never walked.")
    true, estimated = np.loadtxt(truth, delimiter=",", skiprows=1), np.reshape(estimates, (-1, 4))
    velocity = np.stack([np.interp(estimated[:, 0], true[:, 0], column) for column in true[:, 4:].T], axis=1)
    error = np.sqrt(((estimated[:, 1:] - velocity) ** 2).sum(1).mean())
    return summary | {"velocity_error": float(error), "speed": float(velocity[:, 0].mean())}
