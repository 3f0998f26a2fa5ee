"""Where a robot is: what `--robot` names."""

import os
import re
from dataclasses import dataclass

from safemind.common.errors import UserError
from safemind.deploy.links.udp_link import parse_address

FORMS = "udp://HOST:PORT (A1), dds://INTERFACE[/DOMAIN] (Go2), ros, ros2 or ros2://INTERFACE[/DOMAIN]"
LOOPBACK = "lo"
_LOOPBACK_ALIASES = ("localhost", "127.0.0.1")
_LAST_DOMAIN = 232
"""The ports of a higher one would not fit in 16 bits."""
_OWN_PROTOCOLS = {"udp": ("a1", "A1"), "dds": ("go2", "Go2")}


@dataclass(frozen=True)
class Address:
    scheme: str
    """sim, udp, dds, ros or ros2."""
    host: str = ""
    port: int = 0
    interface: str = ""
    domain: int = 0

    @staticmethod
    def parse(text: str) -> "Address":
        """`ros2` alone stays within this computer. No network is ever chosen for the user."""
        scheme, separator, place = text.strip().partition("://")
        scheme = scheme.lower()
        if scheme == "udp":
            return Address(scheme, *parse_address(text))
        if scheme in ("sim", "ros") and not separator:
            return Address(scheme)
        if scheme not in ("dds", "ros2"):
            raise UserError(f"{text!r} is not sim, {FORMS}.")
        if scheme == "ros2" and not separator:
            place = LOOPBACK
        interface, _, domain = place.removesuffix("/").partition("/")
        if not re.fullmatch(r"[\w.-]+", interface, re.ASCII):
            raise UserError(
                f"{text!r} names no network interface, and there is no default. Write {scheme}://INTERFACE, "
                f"such as {scheme}://{LOOPBACK} for a twin."
            )
        if scheme == "ros2" and not domain:
            domain = os.environ.get("ROS_DOMAIN_ID", "").strip()
        if not re.fullmatch(r"[0-9]{0,3}", domain) or int(domain or 0) > _LAST_DOMAIN:
            raise UserError(f"A DDS domain is a whole number from 0 to {_LAST_DOMAIN}, and not {domain!r}.")
        interface = LOOPBACK if interface.lower() in _LOOPBACK_ALIASES else interface
        return Address(scheme, interface=interface, domain=int(domain or 0))

    @property
    def is_ros(self) -> bool:
        return self.scheme in ("ros", "ros2")

    def check_robot(self, robot: str) -> None:
        """A vendor's protocol knows its own robot's joints only."""
        name, title = _OWN_PROTOCOLS.get(self.scheme, (robot, ""))
        if robot != name:
            raise UserError(
                f"{self.scheme}:// is the {title}'s protocol, not that of {robot}. Any robot can go over ros or ros2."
            )

    def __str__(self) -> str:
        if self.interface:
            return f"{self.scheme}://{self.interface}/{self.domain}"
        return f"udp://{self.host}:{self.port}" if self.host else self.scheme
