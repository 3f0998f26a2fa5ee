"""The runner's maps: what to subscribe to, the threads that read them, and what the operator is told."""

import contextlib
import importlib.util
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from safemind.common.errors import UserError
from safemind.deploy.links.ros_node import Node
from safemind.deploy.maps.feeds import ElevationFeed, Feed, OccupancyFeed, PoseFeed
from safemind.deploy.maps.frames import Tie, Track
from safemind.deploy.maps.sight import Audience, CameraFeed, DetectionFeed, SightFeed, SightTopics
from safemind.deploy.maps.terrain import Terrain
from safemind.runtime.state import RobotState

POSE_TOPIC, LAYER = "safemind/map_pose", "elevation"
_POSE_PERIOD, _GRID_PERIOD = 0.01, 0.05
"""Between two looks at the topics [s]."""
_REPORT_PERIOD = 0.5
"""A map on the edge of being of use must not flood the terminal [s]."""


@dataclass(frozen=True)
class MapTopics:
    elevation: str | None = None
    occupancy: str | None = None
    poses: tuple[str, ...] = (POSE_TOPIC,)
    """The base's pose in each frame that a map is in."""
    layer: str = LAYER
    mapped: bool = True
    """Whether the occupancy grid stands until it is replaced, or goes stale."""
    avoids_unknown: bool = True
    """Of the occupancy grid's cells."""
    base_frame: str = ""
    """The poses' `child_frame_id`, if it is not a usual name of the base."""
    sight: SightTopics | None = None


class Listener(Audience, Protocol):
    """It is called from the reader's threads."""

    def report_map(self, trouble: str, /) -> None: ...


class MapReader:
    """`heights` is for `Supervisor.terrain`. Either `running` keeps it fed, or calls of the two `poll_` methods."""

    def __init__(self, node: Node, topics: MapTopics, terrain_points: np.ndarray, standing_height: float) -> None:
        if topics.elevation and not len(terrain_points):
            raise UserError("This policy and its shield take no terrain heights. Train them on a Rough task.")
        if topics.occupancy and not importlib.util.find_spec("contourpy"):
            raise UserError("An occupancy grid needs contourpy. Install the masks extra.")
        self._listener: Listener | None = None
        self._track = track = Track()
        self._terrain = Terrain(terrain_points, standing_height, track)
        self._poses = [
            PoseFeed(node, topic, track, topics.base_frame, not topics.elevation)
            for topic in dict.fromkeys(topics.poses)
        ]
        self._elevation = self._occupancy = None
        if topics.elevation:
            self._elevation = ElevationFeed(node, topics.elevation, topics.layer, self._terrain)
        if topics.occupancy:
            self._occupancy = OccupancyFeed(node, topics.occupancy, track, topics.mapped, topics.avoids_unknown)
        self._maps: list[Feed] = [feed for feed in (self._elevation, self._occupancy) if feed]
        self._sight: SightFeed | None = None
        if topics.sight and topics.sight.camera:
            self._sight = CameraFeed(topics.sight, track)
        elif topics.sight:
            self._sight = DetectionFeed(node, topics.sight, track, topics.base_frame, self._posed)
        self._feeds: list[Feed] = [*self._maps, *self._poses, *filter(None, [self._sight])]
        self._grid_trouble, self._reported_at = "", -math.inf
        self._reported: str | None = None

    def attach(self, listener: Listener) -> None:
        """Perception's age counts from now, so a robot that never gets a report stops."""
        if self._sight or (self._occupancy and not self._occupancy.mapped):
            listener.set_regions([], False)
        if self._sight:
            self._sight.audience = listener
        self._listener = listener

    def heights(self, now: float, state: RobotState) -> np.ndarray | None:
        self._track.add(now, state)
        return self._terrain(now, state)

    def poll_elevation(self) -> None:
        """And the poses."""
        for pose in self._poses:
            pose.poll()
            pose.update()
        blindness = ""
        if self._elevation:
            self._elevation.poll()
            blindness = self._elevation.update(self._ties())
        refusals = [*(feed.refusal for feed in self._feeds), self._sight.remark if self._sight else ""]
        self._report("; ".join(filter(None, [blindness, self._grid_trouble, *refusals])))

    def poll_occupancy(self) -> None:
        """Tracing a large grid takes seconds, for which the poses cannot wait."""
        if self._occupancy:
            self._occupancy.poll()
            if self._listener:
                self._grid_trouble = self._occupancy.update(self._ties(), self._listener.set_regions)

    def _posed(self) -> dict[str, Tie | None]:
        return {pose.frame: pose.tie for pose in self._poses if pose.frame is not None}

    def _ties(self) -> dict[str, Tie]:
        return {frame: tie for frame, tie in self._posed().items() if tie}

    def _report(self, trouble: str) -> None:
        now = self._track.latest
        if self._listener and now and trouble != self._reported and now.time - self._reported_at >= _REPORT_PERIOD:
            self._reported, self._reported_at = trouble, now.time
            self._listener.report_map(trouble)

    def lack(self) -> str:
        """What must yet come before every map can be placed. Or nothing."""
        for feed in self._feeds:
            if feed.frame is None:
                return feed.refusal or f"no {feed.kind} has come on {feed.topic}"
        frames = {pose.frame for pose in self._poses}
        for feed in self._maps:
            if feed.frame not in frames:
                given = ", ".join(sorted(f"{frame!r:.40}" for frame in frames))
                return f"{feed.topic} is in the frame {feed.frame!r:.40}, but the base's pose is only given in {given}"
        return ""

    def await_maps(self, timeout: float) -> None:
        """While it is `running`. A wrong name, layer or frame then shows before the robot stands."""
        deadline = time.monotonic() + timeout
        while lack := self.lack():
            if time.monotonic() > deadline:
                raise UserError(f"After {timeout:g} s, {lack}.")
            time.sleep(_POSE_PERIOD)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        closing = threading.Event()

        def repeat(poll: Callable[[], object], period: float) -> None:
            while not closing.wait(period):
                poll()

        jobs: list[tuple[Callable[[], object], float]] = [(self.poll_elevation, _POSE_PERIOD)]
        jobs += [(self.poll_occupancy, _GRID_PERIOD)] if self._occupancy else []
        jobs += [(self._sight.poll, _POSE_PERIOD)] if self._sight else []
        threads = [threading.Thread(target=repeat, args=job, name="maps", daemon=True) for job in jobs]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            closing.set()
            if self._sight:
                self._sight.close()
            for thread in threads:
                thread.join()
