"""A real-time run of `safemind deploy` against `safemind twin`, each in its own process."""

import functools
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from safemind.common.errors import UserError
from safemind.deploy.log import read_log
from safemind.runtime.foreign import open_policy
from safemind.twin.ros_master import private_master

_COMMAND = [sys.executable, "-m", "safemind_cli"]
_STANDING_UP = 5
"""[s]"""
_WALK = ["0.5", "0", "0.15"]


def rehearse(policy: str, seconds: float) -> dict[str, Any]:
    """The A1 goes over UDP. Any other robot goes over ROS, with a master that is started for it."""
    robot = open_policy(policy).robot
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        log, truth = Path(folder, "run.mcap"), Path(folder, "truth.csv")
        environment = dict(os.environ)
        if robot != "a1":
            environment = stack.enter_context(private_master(Path(folder), environment))
        start = functools.partial(subprocess.Popen, env=environment, text=True)
        words = ["twin", robot, "--robot", "udp://127.0.0.1:0" if robot == "a1" else "ros", "--sticks", *_WALK]
        twin = stack.enter_context(start([*_COMMAND, *words, "--truth", truth], stdout=subprocess.PIPE))
        stack.callback(twin.terminate)
        ready = twin.stdout and re.search(r"ready at (\S+)\. ", twin.stdout.readline())
        if not ready:
            raise UserError("The twin did not start.")
        words = ["deploy", policy, "--robot", ready[1], "--yes", "--duration", str(seconds)]
        runner = stack.enter_context(start([*_COMMAND, *words, "--log", log], stdin=subprocess.DEVNULL))
        stack.callback(runner.terminate)
        memory = []
        while runner.poll() is None:
            memory.append((log.exists(), _resident_bytes(runner.pid)))
            time.sleep(1)
        twin.terminate()
        twin.wait()
        if not log.exists():
            raise UserError("The runner did not arm.")
        # The log is opened as the robot is armed.
        armed = [size for logging, size in memory if logging and size]
        walking = armed[_STANDING_UP : _STANDING_UP + round(seconds) - 1] or armed
        return _score(log, truth) | {"memory": (walking[0], walking[-1], max(size for _, size in memory))}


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
