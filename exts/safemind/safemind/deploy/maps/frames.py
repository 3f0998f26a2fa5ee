"""Ties a map's frame to the runner's own odometry.

An `Odometry` message says where the base was in the map's frame, at its stamp. The runner knows where the base was in
its own frame at that time. The two poses tie the frames, and between messages the runner's odometry carries the robot.
"""

import bisect
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from safemind.common.errors import UserError
from safemind.common.rotations import pose_matrices, tilt_of, yaw_of
from safemind.deploy.links.messages import Message
from safemind.runtime.state import RobotState

POSE_LIFE = 0.5
"""The runner's odometry alone places a map for this long [s]."""
UNTURNED = Message(w=1.0, x=0.0, y=0.0, z=0.0)
_KEPT_TICKS = 1000
_KEPT_LAGS = 500
_SAME_CLOCK = 0.25
"""Stamps this near the robot's own time are on the robot's clock [s]."""
_FARTHEST = 1e7
"""[m]"""
_UNIT_TOLERANCE = 0.1
"""Of a quaternion's length."""
_LEVEL = 0.01
"""[rad]"""


class Pose(NamedTuple):
    """A place and a heading. It is also the level frame that has its origin there."""

    x: float
    y: float
    z: float
    yaw: float

    @staticmethod
    def of(message: Message) -> "Pose":
        """From a `geometry_msgs/Pose` of a body."""
        place, quat = message.position, _quat_wxyz(message)
        if not all(abs(value) < _FARTHEST for value in (place.x, place.y, place.z)):
            raise UserError("its position is not finite, or not in metres")
        if not abs(math.hypot(*quat) - 1) < _UNIT_TOLERANCE:
            raise UserError("its orientation is not a unit quaternion")
        return Pose(place.x, place.y, place.z, yaw_of(*quat))

    @staticmethod
    def of_grid(message: Message) -> "Pose":
        """The same for a grid, which must be level."""
        message = _oriented(message)
        if tilt_of(*_quat_wxyz(message)) > _LEVEL:
            raise UserError("it is not level")
        return Pose.of(message)

    def then(self, inner: "Pose") -> "Pose":
        """`inner`, which is given in this frame, in the frame that this one is given in."""
        cos, sin = math.cos(self.yaw), math.sin(self.yaw)
        x, y = self.x + cos * inner.x - sin * inner.y, self.y + sin * inner.x + cos * inner.y
        return Pose(x, y, self.z + inner.z, math.remainder(self.yaw + inner.yaw, math.tau))

    def inverse(self) -> "Pose":
        return Pose(0.0, 0.0, 0.0, -self.yaw).then(Pose(-self.x, -self.y, -self.z, 0.0))

    def matrix(self) -> np.ndarray:
        return pose_matrices(self[:3], (math.cos(self.yaw / 2), 0, 0, math.sin(self.yaw / 2)))

    def place(self, points: np.ndarray) -> np.ndarray:
        """`then` for (k, 2) points."""
        cos, sin = math.cos(self.yaw), math.sin(self.yaw)
        return points @ np.array([[cos, sin], [-sin, cos]]) + (self.x, self.y)


def transform(message: Message) -> np.ndarray:
    """From a `geometry_msgs/Pose`, 4 × 4."""
    message = _oriented(message)
    return pose_matrices(Pose.of(message)[:3], _quat_wxyz(message))


def _oriented(pose: Message) -> Message:
    """Many publishers leave the orientation all zeros."""
    return pose if any(_quat_wxyz(pose)) else Message(position=pose.position, orientation=UNTURNED)


def _quat_wxyz(pose: Message) -> tuple[float, float, float, float]:
    return pose.orientation.w, pose.orientation.x, pose.orientation.y, pose.orientation.z


def frame_of(message: Message) -> str:
    """ROS 1 takes /odom and odom for the same."""
    return message.header.frame_id.strip().lstrip("/")


def stamp_of(message: Message) -> float:
    if not message.header.stamp > 0:
        raise UserError("it has no stamp")
    return message.header.stamp


class Fix(NamedTuple):
    time: float
    """On the robot's clock."""
    pose: Pose
    quat_wxyz: tuple[float, ...]


class Track:
    """The runner's latest odometry. The control thread adds to it, and any thread may read."""

    def __init__(self) -> None:
        self._fixes = deque[Fix](maxlen=_KEPT_TICKS)
        self.latest: Fix | None = None

    def add(self, time: float, state: RobotState) -> None:
        """The state's own z is its height over the feet, which a stair does not change. This z sums the climb."""
        (x, y, _), velocity = np.asarray(state.base_pos).tolist(), np.asarray(state.base_lin_vel).tolist()
        w, i, j, k = np.asarray(state.base_quat_wxyz).tolist()
        up = 2 * (i * k - w * j), 2 * (j * k + w * i), w * w - i * i - j * j + k * k
        climb = sum(share * speed for share, speed in zip(up, velocity, strict=True))
        z = self.latest.pose.z + climb * (time - self.latest.time) if self.latest else 0.0
        fix = Fix(time, Pose(x, y, z, yaw_of(w, i, j, k)), (w, i, j, k))
        self._fixes.append(fix)
        self.latest = fix

    def at(self, time: float) -> Pose:
        return self._nearest(time).pose

    def base_at(self, time: float) -> np.ndarray:
        """With its roll and pitch, 4 × 4."""
        fix = self._nearest(time)
        return pose_matrices(fix.pose[:3], fix.quat_wxyz)

    def _nearest(self, time: float) -> Fix:
        fixes = self._fixes.copy()
        after = min(bisect.bisect_left(fixes, time, key=lambda fix: fix.time), len(fixes) - 1)
        return min(fixes[after], fixes[max(after - 1, 0)], key=lambda fix: abs(fix.time - time))


class Tie(NamedTuple):
    origin: Pose
    """Of the runner's frame, in the map's."""
    time: float
    """Of the poses that it was made from, on the robot's clock."""
    clock_offset: float
    """Added to a stamp, it gives the robot's time."""


class Clock:
    """Relates one topic's stamps to the robot's time. If they are on another clock, its quicker messages are taken to
    have come at once."""

    def __init__(self) -> None:
        self._lags, self._stamp, self._offset = deque[float](maxlen=_KEPT_LAGS), -math.inf, 0.0

    def offset(self, stamp: float, now: float) -> float:
        """For a message that has just come."""
        has_jumped = stamp < self._stamp or stamp + self._offset > now + _SAME_CLOCK
        if has_jumped:
            self._lags.clear()
        if stamp != self._stamp:
            self._lags.append(now - stamp)
        lag = sorted(self._lags)[len(self._lags) // 4]
        self._stamp, self._offset = stamp, 0.0 if abs(lag) < _SAME_CLOCK else lag
        return self._offset
