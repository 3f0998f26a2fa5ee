"""Subscribing and publishing, in the same way on ROS 1 and on ROS 2."""

import re
import time
from collections.abc import Callable
from typing import Protocol

from safemind.common.errors import UserError
from safemind.deploy.links.addresses import Address
from safemind.deploy.links.messages import Encoding, Kind, Message
from safemind.deploy.links.ros_messages import KINDS


class Source(Protocol):
    def take(self) -> list[bytes]:
        """Oldest first."""

    def wait(self, seconds: float) -> None:
        """It may return early."""


class Transport(Protocol):
    encoding: Encoding

    def source(self, topic: str, kind: Kind, depth: int, latched: bool, sensor: bool) -> Source: ...
    def sink(self, topic: str, kind: Kind, latched: bool, will: bytes | None) -> Callable[[bytes], None]: ...
    def close(self) -> None: ...


class Subscription:
    """Messages are decoded on the caller's thread. One that cannot be raises `BadPacket`."""

    def __init__(self, source: Source, kind: Kind, encoding: Encoding) -> None:
        self._source, self._kind, self._encoding = source, kind, encoding

    def take(self, timeout: float = 0.0) -> Message | None:
        """The newest since the last call."""
        deadline = time.monotonic() + timeout
        while not (arrived := self._source.take()) and (left := deadline - time.monotonic()) > 0:
            self._source.wait(left)
        return self._kind.decode(arrived[-1], self._encoding) if arrived else None

    def take_all(self) -> list[Message]:
        """Oldest first. At least the newest `depth` are kept between calls."""
        return [self._kind.decode(data, self._encoding) for data in self._source.take()]


class Publisher:
    def __init__(self, sink: Callable[[bytes], None], kind: Kind, encoding: Encoding) -> None:
        self._sink, self._kind, self._encoding = sink, kind, encoding

    def publish(self, message: Message) -> None:
        self._sink(self._kind.encode(message, self._encoding))


class Node:
    """A topic's `kind` is one of those in `ros_messages`."""

    def __init__(self, transport: Transport) -> None:
        self.transport = transport

    def subscribe(
        self, topic: str, kind: str, latched: bool = False, depth: int = 1, sensor: bool = False
    ) -> Subscription:
        """`latched` also takes a message from before it joined.

        A `sensor`'s lost messages are not sent again. On ROS 2, a second publisher of one raises `UserError`.
        """
        source = self.transport.source(_checked(topic), KINDS[kind], depth, latched, sensor)
        return Subscription(source, KINDS[kind], self.transport.encoding)

    def publisher(self, topic: str, kind: str, latched: bool = False, will: Message | None = None) -> Publisher:
        """When the node is closed, or this process is killed, another publishes the `will` for half a second."""
        encoding = self.transport.encoding
        last = None if will is None else KINDS[kind].encode(will, encoding)
        return Publisher(self.transport.sink(_checked(topic), KINDS[kind], latched, last), KINDS[kind], encoding)

    def close(self) -> None:
        self.transport.close()


def open_node(address: Address, name: str, urgent: bool = False) -> Node:
    """ROS 1 shuts a node down when another takes its name. On ROS 2, an `urgent` one asks for real-time priority."""
    if address.scheme == "ros":
        from safemind.deploy.links.ros1 import Ros1

        return Node(Ros1(f"safemind_{name}"))
    from safemind.deploy.links.ros2 import Ros2

    return Node(Ros2(address, urgent))


def _checked(topic: str) -> str:
    if not re.fullmatch(r"/?[A-Za-z]\w*(/[A-Za-z_]\w*)*", topic, re.ASCII):
        raise UserError(f"{topic!r} is not a ROS topic's name, such as /elevation_mapping/elevation_map.")
    return topic
