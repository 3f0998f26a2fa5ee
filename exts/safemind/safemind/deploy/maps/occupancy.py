"""The regions of a `nav_msgs/OccupancyGrid`.

Its cells run along x, row after row up y, from the corner at its origin. Each is a percentage, or −1 for unknown.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safemind.command_filter.regions import Region
from safemind.common.errors import UserError
from safemind.deploy.links.messages import Message
from safemind.deploy.maps.elevation import check_grid
from safemind.deploy.maps.frames import Pose, frame_of
from safemind.deploy.maps.tracing import trace

_FREE = 25
"""Up to this percentage a cell is free."""
_OCCUPIED = 65
"""From this one it is sure to be occupied."""
_FULL = 100
_UNKNOWN = -1


class Occupancy(NamedTuple):
    frame: str
    stamp: float
    corner: Pose
    cell: float
    percent: np.ndarray
    """Indexed by y, then x."""

    def has_cells_of(self, other: "Occupancy") -> bool:
        return self.cell == other.cell and np.array_equal(self.percent, other.percent)

    def regions(self, avoids_unknown: bool) -> list[Region]:
        """Against the corner. A value that means nothing, such as a raw cost, counts as occupied."""
        values = np.arange(256).astype(np.int8)
        meaning = np.where((values < 0) | (values >= _OCCUPIED), _FULL, values * (values > _FREE))
        meaning[values == _UNKNOWN] = _FULL * avoids_unknown
        return trace(meaning[self.percent[::-1].view(np.uint8)], self.cell)


def read_occupancy(message: Message) -> Occupancy:
    """Raises `UserError`, with a clause that says what is wrong with the message."""
    info, values = message.info, np.asarray(message.data, np.int8)
    check_grid(info.resolution, info.width, info.height)
    if len(values) != info.width * info.height:
        raise UserError(f"it has {info.width} × {info.height} cells, but {len(values)} values")
    percent = values.reshape(info.height, info.width)
    return Occupancy(frame_of(message), message.header.stamp, Pose.of_grid(info.origin), info.resolution, percent)


def placed(regions: list[Region], corner: Pose) -> list[Region]:
    return [replace(region, rings=tuple(map(corner.place, region.rings))) for region in regions]
