"""A colour and depth camera on each robot, and the detector behind it. People are a photograph on a board.

The photograph is the United States Navy's of Grace Hopper, by James S. Davis. It is in the public domain, and comes
with Matplotlib.
"""

import atexit
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement

import mujoco
import numpy as np
from matplotlib.cbook import get_sample_data
from PIL import Image, ImageDraw

from safemind.command_filter.filter import CommandFilter
from safemind.command_filter.regions import Region
from safemind.common.rotations import pose_matrices
from safemind.common.state import BASE_QUAT
from safemind.perception.detector import Detector
from safemind.perception.frame import CameraFrame, camera_mount
from safemind.perception.models import Box
from safemind.perception.tracking import Tracker
from safemind.robots import load_robot
from safemind.robots.description import quaternion_wxyz
from safemind.runtime.loop import Sensed
from safemind.sim.scene import build_model, open_renderer
from safemind.sim.trial import Trial

_WIDTH, _HEIGHT, _FOCAL = 640, 400, 336.0
"""87° by 62°, about as a RealSense D455 has [pixels]."""
_INTRINSICS = np.array([[_FOCAL, 0, (_WIDTH - 1) / 2], [0, _FOCAL, (_HEIGHT - 1) / 2], [0, 0, 1]])
_TILT = math.radians(-18)
"""Upwards."""
_DEPTH_RANGE, _DEPTH_NOISE = (0.3, 8.0), 0.003
"""The noise is this times the squared depth [m]."""
_BOARD, _TEXTURE = (0.5, 1.6), (128, 410)
"""Width and height: in metres, and in pixels."""


class Camera:
    def __init__(self, robot: str, people: int) -> None:
        self._model = model = build_model(load_robot(robot), dress=functools.partial(_add_boards, people))
        self._data, self._renderer = mujoco.MjData(model), open_renderer(model, _WIDTH, _HEIGHT)
        atexit.register(self._renderer.close)
        for costly in (mujoco.mjtRndFlag.mjRND_SHADOW, mujoco.mjtRndFlag.mjRND_REFLECTION):
            self._renderer.scene.flags[costly] = 0
        self._data.qpos[2] = -10  # the robot is behind its camera
        start, pixels = model.texture("person").adr[0], _person().ravel()
        model.tex_data[start : start + len(pixels)] = pixels
        mujoco.mjr_uploadTexture(model, self._renderer._mjr_context, model.texture("person").id)

    def shoot(self, pose: np.ndarray, people: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Colour and depth, from an optical frame. The boards stand at the (k, 2) `people`, and face it."""
        data, renderer = self._data, self._renderer
        data.mocap_pos[0], data.mocap_quat[0] = pose[:3, 3], quaternion_wxyz(pose[:3, :3] * [1, -1, -1])
        for index, place in enumerate(people, 1):
            facing = np.r_[pose[:2, 3] - place, 0] / np.linalg.norm(pose[:2, 3] - place)
            data.mocap_pos[index] = *place, _BOARD[1] / 2
            data.mocap_quat[index] = quaternion_wxyz(np.c_[np.cross([0, 0, 1], facing), [0, 0, 1], facing])
        mujoco.mj_kinematics(self._model, data)
        mujoco.mj_camlight(self._model, data)
        renderer.update_scene(data, "eye")
        rgb = renderer.render()
        renderer.enable_depth_rendering()
        depth = renderer.render()
        renderer.disable_depth_rendering()
        depth = np.where((depth > _DEPTH_RANGE[0]) & (depth < _DEPTH_RANGE[1]), depth, 0.0)
        return rgb, depth + _DEPTH_NOISE * depth**2 * random.standard_normal(depth.shape)


_camera, _detector = functools.cache(Camera), functools.cache(Detector.load)


def _add_boards(people: int, root: Element) -> None:
    (asset,), (world,) = root.findall("asset"), root.findall("worldbody")
    width, height = map(str, _TEXTURE)
    SubElement(asset, "texture", name="person", type="2d", builtin="flat", width=width, height=height)
    SubElement(asset, "material", name="person", texture="person", emission="0.5", specular="0")
    fovy = math.degrees(2 * math.atan(_HEIGHT / 2 / _FOCAL))
    SubElement(SubElement(world, "body", mocap="true"), "camera", name="eye", fovy=str(fovy))
    for _ in range(people):
        size = f"{_BOARD[0] / 2} {_BOARD[1] / 2} 0.005"
        SubElement(SubElement(world, "body", mocap="true"), "geom", type="box", size=size, material="person")


def _person() -> np.ndarray:
    """The portrait, over a dark uniform."""
    board = Image.new("RGB", _TEXTURE, (14, 14, 22))
    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as portrait:
        board.paste(portrait.resize((_TEXTURE[0], round(_TEXTURE[0] * portrait.height / portrait.width))))
    return np.asarray(board)


@dataclass
class Sighting:
    frame: CameraFrame
    found: list[tuple[Box, Region]]

    @functools.cached_property
    def picture(self) -> np.ndarray:
        """With a box round each thing, and its distance."""
        image = Image.fromarray(self.frame.rgb)
        pen = ImageDraw.Draw(image)
        for box, region in self.found:
            words = (
                f"{region.label} {region.confidence:.0%}, {region.signed_distance([self.frame.position[:2]])[0]:.1f} m"
            )
            pen.rectangle(box.corners.tolist(), outline="orange", width=3)
            pen.text(box.corners[:2].clip(min=0) + 4, words, "black", stroke_width=2, stroke_fill="white", font_size=20)
        return np.asarray(image)


class Perception:
    """Each picture's regions reach the shield `detector_delay` after it was taken, and then the next is taken."""

    def __init__(self, world: Trial) -> None:
        self._world, self._detector, self._taken = world, _detector(world.scenario.detector), -math.inf
        self._camera = _camera(world.robot.spec.name, len(world.episodes[0].mission.regions))
        self._mount = camera_mount(1.5 * world.robot.default_foot_pos[0, 0], 0, 0.05, 0, _TILT, 0)
        self._trackers = [Tracker() for _ in world.episodes]
        self._pending: list[list[Region]] = []
        self.sightings: list[Sighting] = []

    def report(self, filters: Sequence[CommandFilter], sensed: Sensed) -> None:
        """The picture is taken from where the robot is, and placed by where it believes that it is."""
        world, age = self._world, self._world.time - self._taken
        if age < world.scenario.detector_delay - 1e-6:
            return
        for commands, regions in zip(filters, self._pending, strict=False):
            commands.surroundings.set_regions(regions, age)
        true = pose_matrices(world.truth["base_pos"], world.truth["base_quat_wxyz"]) @ self._mount
        believed = pose_matrices(sensed.base_pos, sensed.state[:, BASE_QUAT]) @ self._mount
        self._detector.look_for(filters[0].surroundings.named_things)
        self._taken, self._pending, self.sightings = world.time, [], []
        for episode, tracker, pose, belief in zip(world.episodes, self._trackers, true, believed, strict=True):
            people = np.array([each.extent[0] + world.time * each.velocity for each in episode.mission.regions])
            frame = CameraFrame.checked(*self._camera.shoot(pose, people, episode.perception), _INTRINSICS, belief)
            self.sightings.append(Sighting(frame, found := self._detector.find(frame)))
            self._pending.append(tracker.update([region for _, region in found], world.time, frame))
