"""Each topic's messages, as they come. None of this runs on the control thread."""

import math
from collections.abc import Callable, Mapping

from safemind.command_filter.regions import Region
from safemind.deploy.links.messages import Message
from safemind.deploy.links.ros_messages import check_is_the_base
from safemind.deploy.links.ros_node import Node
from safemind.deploy.maps.elevation import Elevation, read_elevation
from safemind.deploy.maps.frames import Clock, Pose, Tie, Track, frame_of, stamp_of
from safemind.deploy.maps.occupancy import Occupancy, placed, read_occupancy
from safemind.deploy.maps.terrain import Terrain, TiedMap, lateness

GRID_LIFE = 0.5
"""A perceived grid that comes later than this is no report [s]."""
_LARGEST_SLIP = 0.05
"""A mapped grid is placed anew once odometry has moved it by this much, within `_NEARBY` of the robot [m]."""
_NEARBY = 2.0
"""[m]"""
_PLACING_PERIOD = 0.5
"""And no more often than this [s]."""


class Feed:
    kind = ""

    def __init__(self, topic: str, newest: Callable[[], Message | None]) -> None:
        self.topic, self._newest = topic, newest
        self.refusal = ""
        """Why the latest message was not taken."""
        self.frame: str | None = None
        """Of the latest that was."""

    def poll(self) -> bool:
        """Whether a message came. It never raises."""
        try:
            if (message := self._newest()) is None:
                return False
            self._take(message)
            self.frame, self.refusal = frame_of(message), ""
        except Exception as error:
            reason = str(error) if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {error}"
            self.refusal = f"a message on {self.topic} was refused: {reason.rstrip('.')}"
        return True

    def _take(self, message: Message) -> None:
        raise NotImplementedError


class PoseFeed(Feed):
    kind = "nav_msgs/Odometry"

    def __init__(self, node: Node, topic: str, track: Track, base_frame: str, is_planar: bool) -> None:
        super().__init__(topic, node.subscribe(topic, self.kind).take)
        self._base_frame, self._is_planar = base_frame, is_planar
        self._track, self._clock = track, Clock()
        self._waiting: tuple[float, Pose] | None = None
        self.tie: Tie | None = None

    def _take(self, message: Message) -> None:
        check_is_the_base(message, self._base_frame, self._is_planar)
        self._waiting = stamp_of(message), Pose.of(message.pose.pose)

    def update(self) -> None:
        """A pose from before the robot is armed waits for the runner's odometry."""
        if self._waiting and (now := self._track.latest):
            (stamp, pose), self._waiting = self._waiting, None
            offset = self._clock.offset(stamp, now.time)
            self.tie = Tie(pose.then(self._track.at(stamp + offset).inverse()), stamp + offset, offset)


class ElevationFeed(Feed):
    kind = "grid_map_msgs/GridMap"

    def __init__(self, node: Node, topic: str, layer: str, terrain: Terrain) -> None:
        super().__init__(topic, node.subscribe(topic, self.kind).take)
        self._layer, self._terrain = layer, terrain
        self._latest: Elevation | None = None

    def _take(self, message: Message) -> None:
        self._latest = read_elevation(message, self._layer, self._terrain.spacing)

    def update(self, ties: Mapping[str, Tie]) -> str:
        """What to tell the operator."""
        latest, terrain = self._latest, self._terrain
        terrain.map = TiedMap(latest, ties[latest.frame]) if latest and latest.frame in ties else None
        why = terrain.trouble if terrain.map else _untied(self.frame)
        return f"walking blind (the elevation map: {why})" if why else ""


class OccupancyFeed(Feed):
    kind = "nav_msgs/OccupancyGrid"

    def __init__(self, node: Node, topic: str, track: Track, mapped: bool, avoids_unknown: bool) -> None:
        super().__init__(topic, node.subscribe(topic, self.kind, latched=True).take)
        self._track, self.mapped, self._avoids_unknown = track, mapped, avoids_unknown
        self._latest: Occupancy | None = None
        self._regions: list[Region] = []
        self._is_new, self._corner, self._placed_at = False, Pose(0, 0, 0, 0), -math.inf
        self._trouble = ""

    def _take(self, message: Message) -> None:
        grid = read_occupancy(message)
        if not (self._latest and grid.has_cells_of(self._latest)):
            self._regions = grid.regions(self._avoids_unknown)
        self._latest, self._is_new = grid, True

    def update(self, ties: Mapping[str, Tie], set_regions: Callable[[list[Region], bool], None]) -> str:
        """What to tell the operator."""
        grid, now = self._latest, self._track.latest
        if grid is None or now is None or grid.frame not in ties:
            return f"the occupancy grid is not placed ({_untied(self.frame)})"
        tie = ties[grid.frame]
        corner = tie.origin.inverse().then(grid.corner)
        if self.mapped:
            self._trouble = lateness(grid.stamp, tie, now.time, math.inf)
            is_due = self._is_new or (now.time - self._placed_at > _PLACING_PERIOD and self._slipped(corner, now.pose))
        else:
            self._trouble = lateness(grid.stamp, tie, now.time, GRID_LIFE) if self._is_new else self._trouble
            is_due = self._is_new and not self._trouble
        if is_due:
            self._corner, self._placed_at = corner, now.time
            set_regions(placed(self._regions, corner), self.mapped)
        self._is_new = False
        return f"the regions are not renewed (the occupancy grid: {self._trouble})" if self._trouble else ""

    def _slipped(self, corner: Pose, base: Pose) -> bool:
        slip = base.inverse().then(corner).then(self._corner.inverse()).then(base)
        return math.hypot(slip.x, slip.y) + _NEARBY * abs(slip.yaw) > _LARGEST_SLIP


def _untied(frame: str | None) -> str:
    return "none has come" if frame is None else f"no pose has come in its frame, {frame!r:.40}"
