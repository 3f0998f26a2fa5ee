"""Perceived regions from ROS 2: someone else's detections, or a camera's images for our detector."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import shapely

from safemind.command_filter.regions import Region
from safemind.common.errors import UserError
from safemind.deploy.links.messages import Message
from safemind.deploy.links.ros_messages import is_base_frame
from safemind.deploy.links.ros_node import Node
from safemind.deploy.maps.feeds import Feed
from safemind.deploy.maps.frames import Clock, Tie, Track, frame_of, transform
from safemind.perception.frame import CameraFrame
from safemind.perception.process import DetectorProcess
from safemind.perception.tracking import Tracker

_COLOURS = {"rgb8": [0, 1, 2], "bgr8": [2, 1, 0], "rgba8": [0, 1, 2], "bgra8": [2, 1, 0], "mono8": [0, 0, 0]}
_DEPTHS = {"16UC1": ("u2", 1e-3), "mono16": ("u2", 1e-3), "32FC1": ("f4", 1.0)}
"""Each encoding's numbers, and their unit by REP 118 [m]."""
_TOGETHER = 0.05
"""The stamps of a colour image and its depth differ by less than this [s]."""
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


class Audience(Protocol):
    def set_regions(self, regions: list[Region], mapped: bool, age: float = 0.0, /) -> None: ...

    @property
    def named_things(self) -> list[str]: ...


class SightFeed(Feed):
    """Until the robot is armed it has no `audience`, and only checks its messages."""

    def __init__(self, node: Node, topic: str, track: Track) -> None:
        super().__init__(node, topic)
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
        super().__init__(node, topics.detections or "", track)
        self._mount, self._base_frame, self._ties, self._tracker = topics.mount, base_frame, ties, Tracker()

    def _take(self, message: Message) -> None:
        frame, ties = frame_of(message), self._ties()
        if not message.header.stamp > 0:
            raise UserError("it has no stamp")
        if len(message.detections) > _MOST_DETECTIONS:
            raise UserError(f"it has more than the limit of {_MOST_DETECTIONS} detections")
        if others := {frame_of(each) for each in message.detections} - {frame, ""}:
            raise UserError(f"it is in the frame {frame!r:.40}, but a detection is in {min(others)!r:.40}")
        to_base = (
            np.eye(4)
            if frame and is_base_frame(frame, self._base_frame)
            else self._mount
            if "optical" in frame
            else None
        )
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
        seen, moment = self._when(message.header.stamp, tie and tie.clock_offset)
        to_world = tie.origin.inverse().matrix() if tie else self._track.base_at(seen) @ to_base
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

    kind = "sensor_msgs/Image"

    def __init__(self, node: Node, topics: SightTopics, track: Track) -> None:
        assert topics.camera and topics.mount is not None
        colour, *self._others = topics.camera
        super().__init__(node, colour, track)
        self._depths = node.subscribe(self._others[0], self.kind, depth=4)
        self._infos, self._mount = node.subscribe(self._others[1], "sensor_msgs/CameraInfo", latched=True), topics.mount
        self._info: Message | None = None
        self._detector = DetectorProcess(topics.model)

    def _take(self, colour: Message) -> None:
        stamp, self._info = colour.header.stamp, self._infos.take() or self._info
        if self._info is None:
            raise UserError(f"no sensor_msgs/CameraInfo has come on {self._others[1]}")
        if not stamp > 0:
            raise UserError("it has no stamp")
        when = self._when(stamp) if self._track.latest else None
        picture = _colour(colour), _depth(self._depth_at(stamp)), self._info.k.reshape(3, 3)
        if not (self.audience and when):
            CameraFrame.checked(*picture, self._mount)
            return
        seen, moment = when
        regions = self._detector.regions(
            *picture, self._track.base_at(seen) @ self._mount, seen, self.audience.named_things
        )
        self.remark = self._detector.blind_to
        self.audience.set_regions(regions, False, time.monotonic() - moment)

    def _depth_at(self, stamp: float) -> Message:
        """It may come a little after its colour image."""
        depths = self._depths.take_all()
        while not (depths and depths[-1].header.stamp > stamp - _TOGETHER) and (later := self._depths.take(0.2)):
            depths.append(later)
            if len(depths) > 16:
                break
        nearest = min(depths, key=lambda depth: abs(depth.header.stamp - stamp), default=None)
        if nearest is None or abs(nearest.header.stamp - stamp) > _TOGETHER:
            raise UserError(f"no depth within {1e3 * _TOGETHER:.0f} ms of it has come on {self._others[0]}")
        return nearest

    def close(self) -> None:
        self._detector.close()


def _pixels(image: Message, kind: str, channels: int) -> np.ndarray:
    numbers = np.dtype(kind).newbyteorder(">" if image.is_bigendian else "<")
    row = image.width * channels * numbers.itemsize
    if image.step < row or len(image.data) != image.height * image.step:
        raise UserError(
            f"its {len(image.data):,} bytes are not {image.width} × {image.height} pixels of {image.encoding}"
        )
    rows = np.ascontiguousarray(image.data.reshape(image.height, image.step)[:, :row])
    return rows.view(numbers).reshape(image.height, image.width, channels)


def _colour(image: Message) -> np.ndarray:
    if image.encoding not in _COLOURS:
        raise UserError(f"its encoding is {image.encoding!r:.40}, and not one of {', '.join(_COLOURS)}")
    channels = 1 if image.encoding == "mono8" else len(image.encoding) - 1
    return _pixels(image, "u1", channels)[..., _COLOURS[image.encoding]]


def _depth(image: Message) -> np.ndarray:
    if image.encoding not in _DEPTHS:
        raise UserError(f"its depth's encoding is {image.encoding!r:.40}, and not one of {', '.join(_DEPTHS)}")
    kind, unit = _DEPTHS[image.encoding]
    return _pixels(image, kind, 1)[..., 0] * np.float32(unit)
