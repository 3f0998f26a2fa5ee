"""The A1's datagrams."""

import contextlib
import socket
from collections.abc import Iterator

from safemind.deploy.links.a1_wire import decode_command, encode_state
from safemind.deploy.links.addresses import Address
from safemind.twin.isolation import check_loopback


class UdpPort:
    """What an A1 does when commands stop is not known. This one assumes the worst, and goes limp."""

    steps_per_state, damps_when_abandoned = 1, False
    encode, decode = staticmethod(encode_state), staticmethod(decode_command)

    def __init__(self, address: Address) -> None:
        check_loopback(address)
        self.socket, self.client = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), None
        self.socket.bind((address.host, address.port))
        self.socket.setblocking(False)
        self.address = Address("udp", *self.socket.getsockname())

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
