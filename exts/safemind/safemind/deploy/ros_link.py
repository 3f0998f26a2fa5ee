"""The link to a robot on ROS 1, through a bridge process."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safemind.common.errors import UserError
from safemind.common.rotations import yaw_of
from safemind.deploy.link import Drive, Reading

_START_TIME = 60.0
_IMPORTS = "import rospy, geometry_msgs.msg, nav_msgs.msg, sensor_msgs.msg, std_msgs.msg"


def _ros_python() -> str:
    chosen = os.environ.get("SAFEMIND_ROS_PYTHON")
    for python in [chosen] if chosen else [sys.executable, "/usr/bin/python3"]:
        with contextlib.suppress(OSError):
            if subprocess.run([python, "-c", _IMPORTS], capture_output=True, check=False).returncode == 0:
                return python
    raise UserError(
        "No Python here imports rospy and the standard messages. Source your ROS setup file, or install "
        "python3-rospy, python3-sensor-msgs and python3-nav-msgs. SAFEMIND_ROS_PYTHON chooses the interpreter."
    )


class RosBridge:
    """`role` is runner or twin."""

    def __init__(self, role: str, joints: Sequence[str], feet: Sequence[str], damping: float) -> None:
        if not os.environ.get("ROS_MASTER_URI"):
            raise UserError("Set ROS_MASTER_URI to the master that the robot uses. There is no default.")
        python = _ros_python()
        self.socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        options = {"role": role, "channel": theirs.fileno(), "joints": joints, "feet": feet, "damping": damping}
        with theirs:
            command = [python, str(Path(__file__).with_name("ros_bridge.py")), json.dumps(options)]
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])
        self.socket.settimeout(_START_TIME)
        try:
            greeting = json.loads(self.socket.recv(65536) or "{}")
        except TimeoutError:
            greeting = {}
        self.socket.setblocking(False)
        if not greeting.get("ready"):
            self.close()
            raise UserError(greeting.get("error", "The ROS bridge did not start."))

    def messages(self) -> Iterator[dict[str, Any]]:
        with contextlib.suppress(BlockingIOError, ConnectionError):
            yield from map(json.loads, iter(lambda: self.socket.recv(65536), b""))

    def tell(self, message: dict[str, Any]) -> None:
        with contextlib.suppress(BlockingIOError):
            self.socket.send(json.dumps(message).encode())

    def close(self) -> None:
        self.socket.close()
        try:
            self._process.wait(5)
        except subprocess.TimeoutExpired:
            self._process.kill()


class RosLink:
    real_time = True

    def __init__(self, joints: Sequence[str], feet: Sequence[str], damping: float, contact_force: float) -> None:
        self.bridge = RosBridge("runner", joints, feet, damping)
        self.contact_force, self.dropped = contact_force, Counter[str]()
        self._command: np.ndarray | None = None
        self._pose: np.ndarray | None = None

    def read(self) -> Reading | None:
        """Raises `UserError` if the robot's messages lack a joint or a foot."""
        state = None
        for message in self.bridge.messages():
            if "error" in message:
                raise UserError(message["error"])
            if "signals" in message:
                state = message
            elif "command" in message:
                self._command = np.array(message["command"])
            else:
                self._pose = np.r_[message["pose"], yaw_of(*message["pose_quat"])]
        if state is None:
            return None
        command, pose, self._command, self._pose = self._command, self._pose, None, None
        signals: list[Any] = [np.array(values, float) for values in state["signals"]]
        return Reading(state["time"], *signals, state["temperature"], command, state["stop"], pose)  # type: ignore[call-arg]

    def send(self, drive: Drive) -> None:
        self.bridge.tell({"drive": np.concatenate(drive).tolist()})

    def close(self) -> None:
        self.bridge.close()
