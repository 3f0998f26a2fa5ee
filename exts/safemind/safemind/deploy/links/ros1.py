"""ROS 1 topics, through a bridge process that has rospy. Each topic has a socket of its own to it."""

import contextlib
import json
import os
import select
import subprocess
import sys
import threading
from collections.abc import Callable
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from multiprocessing.reduction import send_handle
from pathlib import Path
from typing import Any

from safemind.common.errors import UserError
from safemind.deploy.links.messages import Encoding, Kind
from safemind.deploy.links.ros_messages import ros1_checksum, ros1_definition

_START_TIME = 60.0
"""[s]"""
_EXIT_TIME = 5.0
"""[s]"""
_SMALL = 4096
"""A message up to this size fits in a socket that has any room, so sending it never waits [bytes]."""
_MOST_AT_ONCE = 512
"""A flood of messages must not hold up the tick."""


def _ros_python() -> str:
    chosen = os.environ.get("SAFEMIND_ROS_PYTHON")
    for python in [chosen] if chosen else [sys.executable, "/usr/bin/python3"]:
        with contextlib.suppress(OSError):
            if subprocess.run([python, "-c", "import rospy"], capture_output=True, check=False).returncode == 0:
                return python
    raise UserError(
        "No Python here imports rospy. Source your ROS setup file, or install python3-rospy. "
        "SAFEMIND_ROS_PYTHON chooses the interpreter."
    )


class Ros1:
    encoding = Encoding.ROS1

    def __init__(self, name: str) -> None:
        if not os.environ.get("ROS_MASTER_URI"):
            raise UserError("Set ROS_MASTER_URI to the master that the robot uses. There is no default.")
        command = [_ros_python(), str(Path(__file__).with_name("ros_bridge.py")), name]
        self._control, theirs = Pipe()
        self._lock, self._channels = threading.Lock(), [self._control]
        with theirs:
            # In a session of its own, it is out of reach of the terminal's signals.
            self.process = subprocess.Popen(command, stdin=theirs.fileno(), start_new_session=True)
        try:
            self._await_reply()
        except BaseException:
            self.close()
            raise

    def source(self, topic: str, kind: Kind, depth: int, latched: bool, sensor: bool) -> "_Source":
        """Here the publisher alone decides what is latched, and nothing is lost on the way."""
        return _Source(self._open(topic, kind, depth=depth))

    def sink(self, topic: str, kind: Kind, latched: bool, will: bytes | None) -> Callable[[bytes], None]:
        channel = self._open(topic, kind, publish=True, latched=latched, will=will and will.hex())

        def send(data: bytes) -> None:
            if len(data) > _SMALL or select.select([], [channel], [], 0)[1]:
                channel.send_bytes(data)

        return send

    def _open(self, topic: str, kind: Kind, **options: Any) -> Connection:
        request = {"topic": topic, "kind": kind.name, **options}
        request |= {"checksum": ros1_checksum(kind.name), "definition": ros1_definition(kind.name)}
        ours, theirs = Pipe()
        with self._lock, theirs:
            self._channels.append(ours)
            self._control.send_bytes(json.dumps(request).encode())
            send_handle(self._control, theirs.fileno(), self.process.pid)
            self._await_reply()
        return ours

    def _await_reply(self) -> None:
        error = "The ROS bridge does not answer."
        with contextlib.suppress(EOFError, ConnectionError):
            if self._control.poll(_START_TIME):
                error = self._control.recv_bytes().decode()
        if error:
            raise UserError(error)

    def close(self) -> None:
        for channel in self._channels:
            channel.close()
        try:
            self.process.wait(_EXIT_TIME)
        except subprocess.TimeoutExpired:
            self.process.kill()


class _Source:
    def __init__(self, channel: Connection) -> None:
        self._channel = channel

    def take(self) -> list[bytes]:
        taken: list[bytes] = []
        try:
            while len(taken) < _MOST_AT_ONCE and self._is_readable(0):
                taken.append(self._channel.recv_bytes())
        except EOFError as error:
            raise ConnectionError("The ROS bridge has ended.") from error
        return taken

    def wait(self, seconds: float) -> None:
        self._is_readable(seconds)

    def _is_readable(self, timeout: float) -> bool:
        return bool(select.select([self._channel], [], [], timeout)[0])
