"""What the controller is told about a `World`."""

import numpy as np

from safemind import sensor_noise as noise
from safemind.evaluation.rotations import heading, rotation_matrices, turned
from safemind.evaluation.world import World

_STD = np.repeat([noise.TILT, noise.LIN_VEL, noise.ANG_VEL, noise.JOINT_POS, noise.JOINT_VEL], [3, 3, 3, 12, 12])


def sense(world: World, scan_points: np.ndarray | None = None) -> np.ndarray:
    """The packed state, float32, with the terrain heights at `scan_points` if there are any."""
    qpos, qvel, robot = world.truth["qpos"], world.truth["qvel"], world.robot
    errors = np.array([episode.noise.standard_normal(len(_STD)) for episode in world.episodes])
    errors *= _STD * world.noise_level
    w, axis, tilt = qpos[:, 3:4], qpos[:, 4:7], errors[:, :3] / 2
    quat = qpos[:, 3:7] + np.c_[-(axis * tilt).sum(1), w * tilt + np.cross(axis, tilt)]
    lin_vel = np.einsum("bji,bj->bi", rotation_matrices(qpos[:, 3:7]), qvel[:, :3])
    motion = np.c_[lin_vel, qvel[:, 3:6], qpos[:, 7:], qvel[:, 6:]] + errors[:, 3:]
    contact = np.linalg.norm(world.truth["foot_force"], axis=2) > noise.CONTACT_THRESHOLD * robot.mass * 9.81
    parts = [quat, motion, contact, *([] if scan_points is None else [_scan(world, scan_points)])]
    return rounded(np.concatenate(parts, axis=1, dtype=np.float32), world.scenario.precision)


def _scan(world: World, scan_points: np.ndarray) -> np.ndarray:
    qpos, scenario = world.truth["qpos"], world.scenario
    points = qpos[:, None, :2] + turned(scan_points, heading(qpos[:, 3:7]))
    heights = np.zeros(points.shape[:2]) - qpos[:, 2:3]
    dropout = 1.0 if scenario.scan_dropout == 1 else scenario.scan_dropout * scenario.aleatoric
    for episode, xy, row in zip(world.episodes, points, heights, strict=True):
        if episode.course:
            row += episode.course.maps.at(episode.course.maps.height, xy)
        row += episode.noise.standard_normal(len(row)) * noise.TERRAIN_HEIGHT * scenario.aleatoric
        row[episode.noise.random(len(row)) < dropout] = np.nan
    return heights


def rounded(values: np.ndarray, precision: str) -> np.ndarray:
    """float32 values, rounded to the nearest that `precision` can hold."""
    if precision == "bfloat16":
        return ((values.view(np.uint32) + 0x8000) & 0xFFFF0000).view(np.float32)
    return values.astype(precision).astype(np.float32)
