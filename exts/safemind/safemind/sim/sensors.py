"""What the controller is told about a `World`."""

import numpy as np

from safemind.common import sensor_noise as noise
from safemind.common.rotations import heading, rotation_matrices, turned
from safemind.sim.world import World

_STD = np.repeat([noise.TILT, noise.LIN_VEL, noise.ANG_VEL, noise.JOINT_POS, noise.JOINT_VEL], [3, 3, 3, 12, 12])


def sense(world: World, heights: np.ndarray | None = None) -> np.ndarray:
    """The packed state, float32, with the terrain `heights` if there are any."""
    qpos, qvel, robot = world.truth["qpos"], world.truth["qvel"], world.robot
    errors = np.array([episode.noise.standard_normal(len(_STD)) for episode in world.episodes])
    errors *= _STD * world.noise_level
    w, axis, tilt = qpos[:, 3:4], qpos[:, 4:7], errors[:, :3] / 2
    quat = qpos[:, 3:7] + np.c_[-(axis * tilt).sum(1), w * tilt + np.cross(axis, tilt)]
    lin_vel = np.einsum("bji,bj->bi", rotation_matrices(qpos[:, 3:7]), qvel[:, :3])
    motion = np.c_[lin_vel, qvel[:, 3:6], qpos[:, 7:], qvel[:, 6:]] + errors[:, 3:]
    contact = np.linalg.norm(world.truth["foot_force"], axis=2) > noise.CONTACT_THRESHOLD * robot.mass * 9.81
    parts = [quat, motion, contact, *([] if heights is None else [heights])]
    return rounded(np.concatenate(parts, axis=1, dtype=np.float32), world.scenario.precision)


class Scanner:
    """The terrain heights. Their errors change only on `redraw`, so how often a method reads them changes nothing."""

    def __init__(self, world: World, points: np.ndarray) -> None:
        self._world, self._points = world, points
        self._errors = np.zeros((len(world.episodes), len(points)))

    def redraw(self) -> None:
        scenario = self._world.scenario
        dropout = 1.0 if scenario.scan_dropout == 1 else scenario.scan_dropout * scenario.aleatoric
        for episode, row in zip(self._world.episodes, self._errors, strict=True):
            row[:] = episode.noise.standard_normal(len(row)) * noise.TERRAIN_HEIGHT * scenario.aleatoric
            row[episode.noise.random(len(row)) < dropout] = np.nan

    def read(self) -> np.ndarray:
        qpos = self._world.truth["qpos"]
        heights, points = self._errors - qpos[:, 2:3], qpos[:, None, :2] + turned(self._points, heading(qpos[:, 3:7]))
        for episode, xy, row in zip(self._world.episodes, points, heights, strict=True):
            if episode.course:
                row += episode.course.maps.at(episode.course.maps.height, xy)
        return heights


def rounded(values: np.ndarray, precision: str) -> np.ndarray:
    """float32 values, rounded to the nearest that `precision` can hold."""
    if precision == "bfloat16":
        return ((values.view(np.uint32) + 0x8000) & 0xFFFF0000).view(np.float32)
    return values.astype(precision).astype(np.float32)
