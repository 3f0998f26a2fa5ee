"""A camera's topics, and the detector on them. They are in the detector's process, so no image reaches the runner."""

import numpy as np

from safemind.command_filter.regions import Region
from safemind.common.errors import UserError
from safemind.deploy.links.addresses import Address
from safemind.deploy.links.messages import Message
from safemind.deploy.links.packets import BadPacket
from safemind.deploy.links.ros_node import open_node
from safemind.perception.frame import CameraFrame
from safemind.perception.process import TrackingDetector

IMAGE = "sensor_msgs/Image"
_PATIENCE = 0.2
"""[s]"""
_COLOURS = {"rgb8": [0, 1, 2], "bgr8": [2, 1, 0], "rgba8": [0, 1, 2], "bgra8": [2, 1, 0], "mono8": [0, 0, 0]}
_DEPTHS = {"16UC1": ("u2", 1e-3), "mono16": ("u2", 1e-3), "32FC1": ("f4", 1.0)}
"""Each encoding's numbers, and their unit by REP 118 [m]."""
_TOGETHER = 0.05
"""The stamps of a colour image and its depth differ by less than this [s]."""


class RosCamera:
    def __init__(self, link: Address, topics: tuple[str, str, str], model: str | None) -> None:
        self._detector, self._topics = TrackingDetector(model), topics
        self._node = node = open_node(link, "camera")
        self._colours, self._depths = node.subscribe(topics[0], IMAGE), node.subscribe(topics[1], IMAGE, depth=4)
        self._infos = node.subscribe(topics[2], "sensor_msgs/CameraInfo", latched=True)
        self._info: Message | None = None
        self._picture: tuple[np.ndarray, ...] = ()

    def take(self) -> Message | None:
        """Checks and keeps the newest picture, if one has come. Gives its header alone."""
        try:
            if (colour := self._colours.take(_PATIENCE)) is None:
                return None
            self._info = self._infos.take() or self._info
            if self._info is None:
                raise UserError(f"no sensor_msgs/CameraInfo has come on {self._topics[2]}")
            picture = _colour(colour), _depth(self._depth_at(colour.header.stamp)), self._info.k.reshape(3, 3)
        except BadPacket as reason:
            raise UserError(str(reason)) from reason
        CameraFrame.checked(*picture, np.eye(4))
        self._picture = picture
        return Message(header=colour.header)

    def regions(self, pose: np.ndarray, time: float, things: list[str]) -> tuple[list[Region], str]:
        """`TrackingDetector.regions`, of the picture that was last taken."""
        return self._detector.regions((*self._picture, pose), time, things)

    def _depth_at(self, stamp: float) -> Message:
        """It may come a little after its colour image."""
        depths = self._depths.take_all()
        while not (depths and depths[-1].header.stamp > stamp - _TOGETHER) and (later := self._depths.take(_PATIENCE)):
            depths.append(later)
            if len(depths) > 16:
                break
        nearest = min(depths, key=lambda depth: abs(depth.header.stamp - stamp), default=None)
        if nearest is None or abs(nearest.header.stamp - stamp) > _TOGETHER:
            raise UserError(f"no depth within {1e3 * _TOGETHER:.0f} ms of it has come on {self._topics[1]}")
        return nearest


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
