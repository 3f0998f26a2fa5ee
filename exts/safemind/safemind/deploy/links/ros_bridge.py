"""Carries serialised messages between sockets and ROS 1 topics.

It runs as a script, under the Python that has rospy, which is often older than SafeMind's and has none of its packages.
Its standard input is a socket, on which each request for a topic comes with that topic's own socket.
It also guards the robot: if the runner dies, it publishes the runner's will, which is damping.
"""

from __future__ import annotations

import contextlib
import json
import os
import signal
import sys
import threading
import time
from collections import deque
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle
from typing import Any, Iterator  # noqa: UP035

import rosgraph
import rospy

_WILL_REPEATS = 100
_WILL_PERIOD = 0.005
"""[s]"""


def _until_closed(channel: Connection) -> Iterator[bytes]:
    with contextlib.suppress(EOFError, OSError):
        while True:
            yield channel.recv_bytes()


def _serialised_type(request: dict[str, Any]) -> Any:
    names = {"_type": request["kind"], "_md5sum": request["checksum"], "_full_text": request["definition"]}
    return type("Serialised", (rospy.AnyMsg,), names)


def _publish(request: dict[str, Any], channel: Connection) -> threading.Thread:
    kind = _serialised_type(request)
    publisher = rospy.Publisher(request["topic"], kind, queue_size=1, tcp_nodelay=True, latch=request["latched"])

    def publish(data: bytes) -> None:
        message = kind()
        message._buff = data
        publisher.publish(message)

    def relay() -> None:
        has_published = False
        for data in _until_closed(channel):
            publish(data)
            has_published = True
        if has_published and request["will"]:
            for _ in range(_WILL_REPEATS):
                publish(bytes.fromhex(request["will"]))
                time.sleep(_WILL_PERIOD)

    thread = threading.Thread(target=relay)
    thread.start()
    return thread


def _subscribe(request: dict[str, Any], channel: Connection) -> None:
    """While nobody reads the socket, the newest messages wait here. Held up in rospy, the oldest would."""
    waiting: deque[bytes] = deque(maxlen=request["depth"])
    arrived = threading.Event()

    def hear(message: Any) -> None:
        waiting.append(message._buff)
        arrived.set()

    def relay() -> None:
        with contextlib.suppress(OSError):
            while arrived.wait():
                arrived.clear()
                while waiting:
                    channel.send_bytes(waiting.popleft())

    rospy.Subscriber(request["topic"], _serialised_type(request), hear, buff_size=2**18, tcp_nodelay=True)
    threading.Thread(target=relay, daemon=True).start()


def main() -> None:
    # It ends when its sockets close, after the will has gone out.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP):
        signal.signal(number, signal.SIG_IGN)
    control = Connection(sys.stdin.fileno())
    if not rosgraph.is_master_online():
        control.send_bytes(f"No ROS master answers at {rosgraph.get_master_uri()}.".encode())
        return
    rospy.init_node(sys.argv[1], argv=[], disable_signals=True, disable_rosout=True)
    publishers = []
    with contextlib.suppress(EOFError, OSError):
        control.send_bytes(b"")
        for request in map(json.loads, _until_closed(control)):
            channel = Connection(recv_handle(control))
            # rospy gives all new sockets a time-out, and so recv_handle leaves this one non-blocking.
            os.set_blocking(control.fileno(), True)
            if request.get("publish"):
                publishers.append(_publish(request, channel))
            else:
                _subscribe(request, channel)
            control.send_bytes(b"")
    for thread in publishers:
        thread.join()
    rospy.signal_shutdown("done")


if __name__ == "__main__":
    main()
