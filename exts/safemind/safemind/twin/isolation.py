"""A twin's made-up state must never reach a robot's own topics."""

import contextlib
import ipaddress
import os
from urllib.parse import urlsplit

from safemind.common.errors import UserError
from safemind.deploy.links.addresses import LOOPBACK, Address
from safemind.deploy.links.messages import Kind

_LISTENING_TIME = 0.5
"""[s]"""


def check_loopback(address: Address) -> None:
    """It opens nothing."""
    if address.scheme == "udp" and not _is_loopback(address.host):
        raise UserError(f"The twin listens on loopback only, such as 127.0.0.1, and not on {address.host}.")
    if address.scheme in ("dds", "ros2") and address.interface != LOOPBACK:
        raise UserError(
            f"The twin serves on loopback only, {address.scheme}://{LOOPBACK}, and not on {address.interface}."
        )
    master = os.environ.get("ROS_MASTER_URI", "")
    if address.scheme == "ros" and not _is_loopback(urlsplit(master).hostname or ""):
        raise UserError(f"The twin needs a ROS master of its own on loopback, and ROS_MASTER_URI is {master!r}.")


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def check_alone(address: Address, topic: str, kind: Kind) -> None:
    """Over DDS. On a robot's own computer, its software is on loopback too."""
    from safemind.deploy.links.dds import Participant

    check_loopback(address)
    with contextlib.closing(Participant(address)) as participant:
        states = participant.reader(topic, kind)
        participant.waiter(states).wait(_LISTENING_TIME)
        if states.take():
            raise UserError(
                f"A robot or another twin already publishes {topic} at {address}. Give this twin another domain."
            )
