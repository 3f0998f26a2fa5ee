"""The robot's clock."""

from safemind.deploy.links.packets import BadPacket

_WRAP = 2**32
_ASSUMED_UNIT = 1e-3
"""Of a tick. The true one is measured before the robot is armed [s]."""


class TickCounter:
    """Follows a 32-bit count round its wrap."""

    def __init__(self) -> None:
        self._total: int | None = None

    def advance(self, tick: int) -> float:
        """The time, if a tick is a millisecond. Raises `BadPacket` unless it is later than the last."""
        gain = (tick - (self._total or 0)) % _WRAP
        if self._total is not None and not 0 < gain < _WRAP / 2:
            raise BadPacket("reordered" if gain else "repeated")
        self._total = (self._total or 0) + gain
        return self._total * _ASSUMED_UNIT
