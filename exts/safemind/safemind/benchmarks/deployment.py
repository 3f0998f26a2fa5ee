"""A real-time run of `safemind deploy` against `safemind twin`, each in its own process."""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from safemind.deploy.log import read_log
from safemind.errors import UserError
from safemind.runtime.foreign import open_policy

_COMMAND = [sys.executable, "-m", "safemind_cli"]
_WALK = ["0.5", "0", "0.15"]


def rehearse(policy: str, seconds: float, compiled: bool) -> dict[str, Any]:
    """The A1 goes over UDP. Any other robot goes over ROS, and needs a master."""
    robot = open_policy(policy).robot
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        log, truth = Path(folder, "run.mcap"), Path(folder, "truth.csv")
        words = ["twin", robot, "--robot", "udp://127.0.0.1:0" if robot == "a1" else "ros", "--sticks", *_WALK]
        twin = stack.enter_context(
            subprocess.Popen([*_COMMAND, *words, "--truth", truth], stdout=subprocess.PIPE, text=True)
        )
        stack.callback(twin.terminate)
        ready = twin.stdout and re.search(r"ready at (\S+)\. ", twin.stdout.readline())
        if not ready:
            raise UserError("The twin did not start.")
        words = ["deploy", policy, "--robot", ready[1], "--yes", "--duration", str(seconds), *["--compile"] * compiled]
        runner = stack.enter_context(subprocess.Popen([*_COMMAND, *words, "--log", log], stdin=subprocess.DEVNULL))
        stack.callback(runner.terminate)
        memory = []
        while runner.poll() is None:
            memory.append(_resident_bytes(runner.pid))
            time.sleep(1)
        twin.terminate()
        twin.wait()
        if not log.exists():
            raise UserError("The runner did not arm.")
        # Counted back from the end, past the sitting down, because starting up takes as long as it takes.
        walking = memory[-round(seconds) - 3 : -6] or memory
        return _score(log, truth) | {"memory": (walking[0], walking[-1], max(memory))}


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
    true, estimated = np.loadtxt(truth, delimiter=",", skiprows=1), np.reshape(estimates, (-1, 4))
    velocity = np.stack([np.interp(estimated[:, 0], true[:, 0], column) for column in true[:, 4:].T], axis=1)
    error = np.sqrt(((estimated[:, 1:] - velocity) ** 2).sum(1).mean())
    return summary | {"velocity_error": float(error), "speed": float(velocity[:, 0].mean())}
