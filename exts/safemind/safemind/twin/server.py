"""Serves a `TwinRobot` over the A1's datagrams or over ROS, through a network that can be made bad."""

import contextlib
import ipaddress
import math
import os
import socket
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from safemind.common.errors import UserError
from safemind.deploy.a1_wire import BadPacket, decode_command, encode_state
from safemind.deploy.link import Drive, Reading
from safemind.deploy.monitors import STALE_AFTER
from safemind.deploy.ros_link import RosBridge
from safemind.twin.robot import TwinRobot
from safemind.twin.ros_master import check_loopback


@dataclass(frozen=True)
class Network:
    """Each applies in both directions."""

    delay: float = 0.0
    loss: float = 0.0
    corruption: float = 0.0


class Port(Protocol):
    steps_per_state: int
    damps_when_abandoned: bool

    def receive(self) -> Iterator[Any]: ...
    def send(self, packet: Any) -> None: ...
    def encode(self, reading: Reading) -> Any: ...
    def decode(self, packet: Any) -> Drive: ...
    def close(self) -> None: ...


class UdpPort:
    """What an A1 does when commands stop is not known. This one assumes the worst, and goes limp."""

    steps_per_state, damps_when_abandoned = 1, False
    encode, decode = staticmethod(encode_state), staticmethod(decode_command)

    def __init__(self, address: tuple[str, int]) -> None:
        if not ipaddress.ip_address(address[0]).is_loopback:
            raise UserError(f"The twin listens on loopback only, such as 127.0.0.1, and not on {address[0]}.")
        self.socket, self.client = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), None
        self.socket.bind(address)
        self.socket.setblocking(False)

    def receive(self) -> Iterator[bytes]:
        with contextlib.suppress(BlockingIOError, ConnectionError):
            while True:
                packet, self.client = self.socket.recvfrom(2048)
                yield packet

    def send(self, packet: bytes) -> None:
        if self.client:
            with contextlib.suppress(BlockingIOError):
                self.socket.sendto(packet, self.client)

    def close(self) -> None:
        self.socket.close()


class RosPort:
    """It does what the owner's plug-in must."""

    steps_per_state, damps_when_abandoned = 2, True

    def __init__(self, twin: TwinRobot) -> None:
        spec = twin.robot.spec
        check_loopback(os.environ.get("ROS_MASTER_URI", ""))
        self.bridge = RosBridge("twin", spec.joint_names, spec.foot_names, float(twin.damping.kd[0]))
        self.receive, self.send, self.close = self.bridge.messages, self.bridge.tell, self.bridge.close

    def encode(self, reading: Reading) -> dict[str, Any]:
        signals = [part.tolist() for part in np.split(reading.signals()[:-1], np.cumsum([4, 3, 3, 12, 12, 12]))]
        pose = reading.pose
        return {
            "time": reading.time,
            "signals": signals,
            "temperature": reading.temperature,
            "stop": reading.stop,
            "command": None if reading.command is None else reading.command.tolist(),
            "pose": None if pose is None else [pose[0], pose[1], math.cos(pose[2] / 2), math.sin(pose[2] / 2)],
        }

    def decode(self, packet: dict[str, Any]) -> Drive:
        return Drive(*np.reshape(packet["drive"], (3, 12)))


class TwinServer:
    def __init__(self, twin: TwinRobot, port: Port, network: Network, seed: int = 0) -> None:
        self.twin, self.port, self._network, self._random = twin, port, network, np.random.default_rng(seed)
        self._inbound: deque[tuple[float, Any]] = deque()
        self._outbound: deque[tuple[float, Any]] = deque()
        self._commanded: float | None = None
        self._steps = 0

    def step(self) -> None:
        """One step of physics."""
        twin, port = self.twin, self.port
        for packet in port.receive():
            self._post(self._inbound, packet)
        for packet in self._arrived(self._inbound):
            with contextlib.suppress(BadPacket):
                drive = port.decode(packet)
                if np.isfinite(drive).all():
                    twin.drive, self._commanded = drive, twin.data.time
        if self._commanded is not None and twin.data.time - self._commanded > 2 * STALE_AFTER:
            twin.drive = twin.damping if port.damps_when_abandoned else Drive.damping(0.0)
        twin.step()
        self._steps += 1
        if self._steps % port.steps_per_state == 0:
            self._post(self._outbound, port.encode(twin.read()))
        for packet in self._arrived(self._outbound):
            port.send(packet)

    def _post(self, line: deque[tuple[float, Any]], packet: Any) -> None:
        lost, corrupt = self._random.random(2) < [self._network.loss, self._network.corruption]
        if corrupt and isinstance(packet, bytes) and packet:
            packet = bytearray(packet)
            packet[self._random.integers(len(packet))] ^= 1 << self._random.integers(8)
            packet, corrupt = bytes(packet), False
        # Over TCP, a corrupt message never arrives.
        if not lost and not corrupt:
            line.append((self.twin.data.time + self._network.delay, packet))

    def _arrived(self, line: deque[tuple[float, Any]]) -> Iterator[Any]:
        while line and line[0][0] <= self.twin.data.time + 1e-9:
            yield line.popleft()[1]
