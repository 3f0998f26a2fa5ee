"""Serves a `TwinRobot` over its protocol, through a network that can be made bad."""

import contextlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from safemind.deploy.links.addresses import Address
from safemind.deploy.links.link import MotorCommand
from safemind.deploy.links.packets import BadPacket
from safemind.deploy.monitors.faults import STALE_AFTER
from safemind.runtime.reading import Reading
from safemind.twin.robot import TwinRobot
from safemind.twin.ros_port import RosPort
from safemind.twin.udp_port import UdpPort


@dataclass(frozen=True)
class Network:
    """Each applies in both directions."""

    delay: float = 0.0
    loss: float = 0.0
    corruption: float = 0.0


class Port(Protocol):
    address: Address
    steps_per_state: int
    damps_when_abandoned: bool

    def receive(self) -> Iterator[Any]: ...
    def send(self, packet: Any) -> None: ...
    def encode(self, reading: Reading) -> Any: ...
    def decode(self, packet: Any) -> MotorCommand: ...
    def close(self) -> None: ...


def open_port(twin: TwinRobot, address: Address, standing: bool = False) -> Port:
    """Raises `UserError` unless it is on loopback. A Go2 can begin `standing`."""
    if address.scheme == "dds":
        from safemind.twin.go2_port import Go2Port

        return Go2Port(twin, address, standing)
    return RosPort(twin, address) if address.is_ros else UdpPort(address)


class TwinServer:
    def __init__(self, twin: TwinRobot, port: Port, network: Network, seed: int = 0) -> None:
        self.twin, self.port, self._network, self._random = twin, port, network, np.random.default_rng(seed)
        self._inbound: deque[tuple[float, Any]] = deque()
        self._outbound: deque[tuple[float, Any]] = deque()
        self._commanded: float | None = None
        self._steps = 0

    def listen(self) -> bool:
        """Whether a command has come."""
        packets = list(self.port.receive())
        for packet in packets:
            self._post(self._inbound, packet)
        return bool(packets)

    def step(self) -> None:
        """One step of physics."""
        twin, port = self.twin, self.port
        self.listen()
        for packet in self._arrived(self._inbound):
            with contextlib.suppress(BadPacket):
                motor_command = port.decode(packet)
                if np.isfinite(np.array(motor_command)).all():
                    twin.motor_command, self._commanded = motor_command, twin.data.time
        if self._commanded is not None and twin.data.time - self._commanded > 2 * STALE_AFTER:
            twin.motor_command = twin.damping if port.damps_when_abandoned else MotorCommand.damping(0.0)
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
        # Over ROS, a corrupt message never arrives.
        if not lost and not corrupt:
            line.append((self.twin.data.time + self._network.delay, packet))

    def _arrived(self, line: deque[tuple[float, Any]]) -> Iterator[Any]:
        while line and line[0][0] <= self.twin.data.time + 1e-9:
            yield line.popleft()[1]
