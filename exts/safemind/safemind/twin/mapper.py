"""The twin's mapping computer: a depth camera, the elevation map that it builds, and the pose that goes with it.

Like a real one, it has a frame and a clock of its own, drifts, is late, and knows only what the camera's rays have hit.
"""

import math
from collections import deque

import mujoco
import numpy as np

from safemind.common import sensor_noise as noise
from safemind.common.rotations import rotation_matrices, yaw_quaternions, yawed
from safemind.deploy.links.messages import Message
from safemind.deploy.links.ros_messages import blank
from safemind.deploy.links.ros_node import Node, Publisher
from safemind.deploy.maps.elevation import MAX_SIDE
from safemind.deploy.maps.frames import Pose
from safemind.deploy.maps.reader import MapTopics
from safemind.sim.scanner import MAP_DELAY, MAP_DRIFT, MAP_DRIFT_TIME, NEAREST_SIGHT
from safemind.twin.robot import TwinRobot

FRAME = "odom"
WORLD = Pose(12.3, -4.5, 0.8, 2.0)
"""The simulator's frame, in the map's."""
CELL, SIDE = 0.02, 200
"""The map's resolution [m], and its size in cells."""
_EPOCH = 1.7e9
"""Its clock's reading when the twin's starts [s]."""
_POSE_PERIOD, _MAP_PERIOD = 0.02, 0.2
"""[s]"""
_POSE_DELAY = 0.01
"""[s]"""
_RAYS = 1000
"""With each pose."""
_HALF_VIEW = math.radians(43)
"""To either side."""
_FARTHEST_SIGHT = 4.0
"""Ahead of the camera on level ground, in standing heights."""
_SAME_SURFACE = 0.02
"""A hit this near a cell's height refines it. A higher one replaces it, and a lower one is a wall beneath it [m]."""
_REFINEMENT = 0.3
_GROUND_GROUP = 5
"""The rays hit only MuJoCo's geoms of this group, as a mapper filters the robot's own legs out."""
_WALL_HEIGHT = 0.1
"""What stands this far over the floor is occupied [m]."""
_OCCUPIED = 100


class ElevationMap:
    """A ring buffer that moves with the robot. Cell n along an axis spans n to n + 1 cells *against* that axis."""

    def __init__(self) -> None:
        self._heights, self._first = np.full((SIDE, SIDE), np.nan, np.float32), np.zeros(2, int)

    def move(self, centre: np.ndarray) -> None:
        first = np.round(-centre / CELL).astype(int) - SIDE // 2
        for heights, old, new in zip((self._heights, self._heights.T), self._first, first, strict=True):
            heights[np.arange(min(old, new), max(old, new))[:SIDE] % SIDE] = np.nan
        self._first = first

    def add(self, hits: np.ndarray) -> None:
        """(k, 3). Of several in one cell, the highest counts."""
        hits = hits[np.argsort(hits[:, 2])]
        cells = np.floor(-hits[:, :2] / CELL).astype(int)
        inside = ((cells >= self._first) & (cells < self._first + SIDE)).all(1)
        index, new = tuple((cells[inside] % SIDE).T), hits[inside, 2]
        old = self._heights[index]
        refined = np.where(np.abs(new - old) < _SAME_SURFACE, old + _REFINEMENT * (new - old), np.fmax(old, new))
        self._heights[index] = refined

    def message(self, layer: str) -> Message:
        message, array = blank("grid_map_msgs/GridMap"), blank("std_msgs/Float32MultiArray")
        info = message.info
        info.resolution, info.length_x, info.length_y = CELL, SIDE * CELL, SIDE * CELL
        info.pose = _pose_message(np.r_[-(self._first + SIDE / 2) * CELL, 0], np.array([1.0, 0, 0, 0]))
        array.layout.dim = [
            Message(label="column_index", size=SIDE, stride=SIDE * SIDE),
            Message(label="row_index", size=SIDE, stride=SIDE),
        ]
        array.data = self._heights.flatten("F")
        message.layers, message.basic_layers, message.data = [layer], [layer], [array]
        message.outer_start_index, message.inner_start_index = (self._first % SIDE).tolist()
        return message


class Mapper:
    """Call `step` after each of the twin's. The camera is where `sim.scanner` has it, and turns with the base."""

    def __init__(self, twin: TwinRobot, node: Node, topics: MapTopics, seed: int = 0) -> None:
        self._twin, self._layer, self._random = twin, topics.layer, np.random.default_rng(seed)
        twin.model.geom_group[twin.model.geom_bodyid == 0] = _GROUND_GROUP
        self._map, self._drift = ElevationMap(), self._random.normal(0, MAP_DRIFT)
        self._pose_topic = node.publisher(topics.poses[0], "nav_msgs/Odometry")
        self._map_topic = node.publisher(topics.elevation, "grid_map_msgs/GridMap") if topics.elevation else None
        self._poses, self._maps = deque[tuple[float, Message]](), deque[tuple[float, Message]]()
        self._looked = self._mapped = -math.inf
        if topics.occupancy:
            # A latched message lasts only as long as its publisher.
            self._grid_topic = node.publisher(topics.occupancy, "nav_msgs/OccupancyGrid", latched=True)
            self._grid_topic.publish(self._stamped(self._walls()))

    def step(self) -> None:
        now = self._twin.data.time + 1e-9
        if now - self._looked >= _POSE_PERIOD:
            self._looked = self._twin.data.time
            self._look(now)
        _publish_due(self._poses, self._pose_topic, now)
        if self._map_topic:
            _publish_due(self._maps, self._map_topic, now)

    def _look(self, now: float) -> None:
        kept = math.exp(-_POSE_PERIOD / MAP_DRIFT_TIME)
        self._drift = kept * self._drift + math.sqrt(1 - kept**2) * self._random.normal(0, MAP_DRIFT)
        base, odometry = self._believed(self._twin.position[None])[0], blank("nav_msgs/Odometry")
        odometry.child_frame_id = "base"
        odometry.pose.pose = _pose_message(base, yawed(self._twin.quat_wxyz, np.array(WORLD.yaw)))
        self._poses.append((now + _POSE_DELAY - 1e-6, self._stamped(odometry)))
        if not self._map_topic:
            return
        self._map.move(base[:2])
        self._map.add(self._believed(self._hits()))
        if now - self._mapped >= _MAP_PERIOD:
            self._mapped = self._twin.data.time
            self._maps.append((now + MAP_DELAY - 1e-6, self._stamped(self._map.message(self._layer))))

    def _hits(self) -> np.ndarray:
        """In the simulator's frame, (k, 3)."""
        twin, rotation = self._twin, rotation_matrices(self._twin.quat_wxyz)
        camera = twin.position + rotation[:, 0] * twin.robot.default_foot_pos[:, 0].max()
        steepest, flattest = math.atan2(1, NEAREST_SIGHT), math.atan2(1, _FARTHEST_SIGHT)
        down, aside = self._random.uniform([flattest, -_HALF_VIEW], [steepest, _HALF_VIEW], (_RAYS, 2)).T
        rays = np.c_[np.cos(aside) * np.cos(down), np.sin(aside), -np.cos(aside) * np.sin(down)] @ rotation.T
        geoms, ranges = np.empty(_RAYS, np.int32), np.empty(_RAYS)
        groups, reach = (np.arange(mujoco.mjNGROUP) == _GROUND_GROUP).astype(np.uint8), SIDE * CELL / 2
        mujoco.mj_multiRay(
            twin.model, twin.data, camera, rays.ravel(), groups, True, -1, geoms, ranges, None, _RAYS, reach
        )
        ranges += self._random.normal(0, noise.TERRAIN_HEIGHT, _RAYS)
        return (camera + rays * ranges[:, None])[geoms >= 0]

    def _believed(self, points: np.ndarray) -> np.ndarray:
        """Where in the map's frame it takes (k, 3) points of the simulator's to be."""
        return np.c_[WORLD.place(points[:, :2]), points[:, 2] + WORLD.z] + self._drift

    def _walls(self) -> Message:
        """A survey of the whole course, such as a map server has. Flat ground is one free cell."""
        message, course = blank("nav_msgs/OccupancyGrid"), self._twin.course
        corner, cell, walls = np.zeros(2), CELL, np.zeros((1, 1), bool)
        if course:
            maps = course.maps
            corner, cell, walls = maps.origin, maps.cell, maps.height - maps.floor > _WALL_HEIGHT
            while max(walls.shape) > MAX_SIDE:
                even = np.pad(walls, [(0, size % 2) for size in walls.shape])
                cell, walls = 2 * cell, even.reshape(len(even) // 2, 2, -1, 2).any((1, 3))
        info = message.info
        info.resolution, (info.width, info.height) = cell, walls.shape
        info.origin = _pose_message(np.r_[WORLD.place(corner), WORLD.z], yaw_quaternions(np.array(WORLD.yaw)))
        message.data = (_OCCUPIED * walls.T).astype(np.int8).ravel()
        return message

    def _stamped(self, message: Message) -> Message:
        message.header.stamp, message.header.frame_id = _EPOCH + self._twin.data.time, FRAME
        return message


def _publish_due(line: deque[tuple[float, Message]], topic: Publisher, now: float) -> None:
    while line and line[0][0] <= now:
        topic.publish(line.popleft()[1])


def _pose_message(position: np.ndarray, quat_wxyz: np.ndarray) -> Message:
    place, turn = zip("xyz", position.tolist(), strict=True), zip("wxyz", quat_wxyz.tolist(), strict=True)
    return Message(position=Message(**dict(place)), orientation=Message(**dict(turn)))
