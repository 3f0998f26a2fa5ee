"""Perceived regions from ROS 2: someone else's detections, or a camera's images for our detector."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import shapely

from safemind.command_filter.regions import Region
from safemind.common.errors import UserError
from safemind.common.remote import Remote
from safemind.deploy.links.addresses import Address
from safemind.deploy.links.messages import Message
from safemind.deploy.links.ros_messages import is_base_frame
from safemind.deploy.links.ros_node import Node
from safemind.deploy.maps.camera import IMAGE, RosCamera
from safemind.deploy.maps.feeds import Feed
from safemind.deploy.maps.frames import Clock, Tie, Track, frame_of, stamp_of, transform
from safemind.perception.tracking import Tracker

_OLDEST = 4.0
"""The runner remembers where it was for longer than this [s]."""
_UNSURE, _PADDING = 0.05, 0.02
"""The least uncertainty of a detection, and what is added round its box [m]."""
_MOST_DETECTIONS = 128
_LIKELY = 0.1
"""A lesser hypothesis with this score is part of the label."""
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5


@dataclass(frozen=True)
class SightTopics:
    """There are either `detections` or the three of a `camera`."""

    detections: str | None = None
    camera: tuple[str, str, str] | None = None
    """Colour, depth that is aligned to it, and the camera's info."""
    mount: np.ndarray | None = None
    """From the camera's optical frame to the base's."""
    model: str | None = None
    link: Address | None = None
    """The ROS that carries the camera's."""


class Audience(Protocol):
    def set_regions(self, regions: list[Region], mapped: bool, age: float = 0.0, /) -> None: ...

    @property
    def named_things(self) -> list[str]: ...


class SightFeed(Feed):
    """Until the robot is armed it has no `audience`, and only checks its messages."""

    def __init__(self, topic: str, newest: Callable[[], Message | None], track: Track) -> None:
        super().__init__(topic, newest)
        self._track, self._clock = track, Clock()
        self.audience: Audience | None = None
        self.remark = ""

    def _when(self, stamp: float, offset: float | None = None) -> tuple[float, float]:
        """The robot's time of a message that has just come, and the same moment on the monotonic clock."""
        assert self._track.latest
        now = self._track.latest.time
        seen = min(now, stamp + (self._clock.offset(stamp, now) if offset is None else offset))
        if now - seen > _OLDEST:
            raise UserError(f"it is {now - seen:.1f} s old")
        return seen, time.monotonic() - (now - seen)

    def close(self) -> None:
        """It holds nothing."""


class DetectionFeed(SightFeed):
    kind = "vision_msgs/Detection3DArray"

    def __init__(
        self,
        node: Node,
        topics: SightTopics,
        track: Track,
        base_frame: str,
        ties: Callable[[], Mapping[str, Tie | None]],
    ) -> None:
        """`ties` has each frame in which the base's pose is given."""
        assert topics.detections
        super().__init__(topics.detections, node.subscribe(topics.detections, self.kind).take, track)
        self._mount, self._base_frame, self._ties, self._tracker = topics.mount, base_frame, ties, Tracker()

    def _take(self, message: Message) -> None:
        stamp, frame, ties = stamp_of(message), frame_of(message), self._ties()
        if len(message.detections) > _MOST_DETECTIONS:
            raise UserError(f"it has more than the limit of {_MOST_DETECTIONS} detections")
        if others := {frame_of(each) for each in message.detections} - {frame, ""}:
            raise UserError(f"it is in the frame {frame!r:.40}, but a detection is in {min(others)!r:.40}")
        to_base = self._mount if "optical" in frame else None
        if frame and is_base_frame(frame, self._base_frame):
            to_base = np.eye(4)
        if to_base is None and frame not in ties:
            raise UserError(
                f"its frame, {frame!r:.40}, is not the base's. Give the base's pose in it with --map-pose, or for a "
                "camera's optical frame give --camera-mount"
            )
        tie = ties.get(frame)
        if not (self.audience and self._track.latest and (tie or to_base is not None)):
            for each in message.detections:
                _detected(each, np.eye(4))
            return
        seen, moment = self._when(stamp, tie and tie.clock_offset)
        if tie:
            to_world = tie.origin.inverse().matrix()
        else:
            assert to_base is not None
            to_world = self._track.base_at(seen) @ to_base
        regions = self._tracker.update([_detected(each, to_world) for each in message.detections], seen)
        self.audience.set_regions(regions, False, time.monotonic() - moment)


def _detected(detection: Message, to_world: np.ndarray) -> Region:
    """Every likely class is in its label. With no class it might be anything, and with no score it is certain."""
    results = sorted(detection.results, key=lambda result: -result.hypothesis.score)
    scores, size = [result.hypothesis.score for result in results], detection.bbox.size
    if not np.isfinite([*scores, size.x, size.y, size.z]).all() or max(size.x, size.y, size.z) > 100:
        raise UserError("a score or a size is not finite, or not in metres")
    likely = [*results[:1], *(result for result in results[1:4] if result.hypothesis.score >= _LIKELY)]
    label = ", ".join(filter(None, (result.hypothesis.class_id.strip()[:22] for result in likely))) or "unknown"
    placed = to_world @ transform(detection.bbox.center)
    corners = _CORNERS * (size.x, size.y, size.z) @ placed[:2, :3].T + placed[:2, 3]
    variance = np.nan_to_num(results[0].pose.covariance[[0, 7, 14]]).max() if results else 0.0
    return Region.polygon(
        label,
        shapely.get_coordinates(shapely.multipoints(corners).convex_hull.buffer(_PADDING, 1)),
        confidence=min(1.0, sum(scores)) if sum(scores) > 0 else 1.0,
        uncertainty=min(1.0, max(_UNSURE**2, variance) ** 0.5),
    )


class CameraFeed(SightFeed):
    """`poll` waits for the detector, so it needs a thread of its own."""

    kind = IMAGE

    def __init__(self, topics: SightTopics, track: Track) -> None:
        assert topics.camera and topics.mount is not None
        self._mount, self._remote = (
            topics.mount,
            Remote("detector", RosCamera, topics.link, topics.camera, topics.model),
        )
        super().__init__(topics.camera[0], lambda: self._remote.call(RosCamera.take), track)

    def _take(self, message: Message) -> None:
        stamp = stamp_of(message)
        if self.audience and self._track.latest:
            seen, moment = self._when(stamp)
            pose = self._track.base_at(seen) @ self._mount
            regions, self.remark = self._remote.call(RosCamera.regions, pose, seen, self.audience.named_things)
            self.audience.set_regions(regions, False, time.monotonic() - moment)

    def close(self) -> None:
        self._remote.close()
