"""Whether the limits really held, from the simulator's true state. It shares no code with the filter."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from safemind.common.rotations import heading, rotation_matrices, turned
from safemind.common.sensor_noise import CONTACT_THRESHOLD
from safemind.robots import Limits, Robot
from safemind.sim.truth import QPOS, Truth
from safemind.sim.world import RECORD_STEP
from safemind.terrains import Course

_NEIGHBOURS = ([0, 2, 0, 1], [1, 3, 2, 3])


class Pose(NamedTuple):
    """Against the plane that best fits the true ground under the robot's footprint."""

    roll: np.ndarray
    pitch: np.ndarray
    height: np.ndarray


def pose_over_ground(robot: Robot, course: Course | None, qpos: np.ndarray) -> Pose:
    reach = np.abs(robot.default_foot_pos[:, :2]).mean(0)
    grid = np.stack(np.meshgrid(np.linspace(-1.3, 1.3, 13), np.linspace(-1, 1, 5)), axis=-1).reshape(-1, 2) * reach
    base, quat = qpos[:, QPOS["base_pos"]], qpos[:, QPOS["base_quat_wxyz"]]
    yaw = heading(quat)
    points = base[:, None, :2] + turned(grid, yaw)
    floor = course.maps.at(course.maps.floor, points) if course else np.zeros(points.shape[:2])
    slope = turned((floor @ grid / (grid**2).sum(0))[:, None], yaw)[:, 0]
    normal = np.c_[-slope, np.ones(len(slope))]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    x, y, z = np.einsum("tji,tj->it", rotation_matrices(quat), normal)
    return Pose(np.arctan2(y, z), -np.arcsin(x.clip(-1, 1)), (base[:, 2] - floor.mean(1)) * normal[:, 2])


def loaded_feet(robot: Robot, truth: Truth) -> np.ndarray:
    return np.linalg.norm(truth["foot_force"], axis=2) > CONTACT_THRESHOLD * robot.mass * 9.81


def wall_contact(robot: Robot, course: Course | None, truth: Truth) -> np.ndarray:
    """Whether a foot or a knee is at a corridor's wall, at each time."""
    points = np.concatenate([truth["foot_pos"], truth["knee_pos"]], axis=1)[..., :2]
    if course is None:
        return np.zeros(len(points), bool)
    beside = points[:, :, None] + np.array([[0, -1], [0, 1]]) * (robot.foot_radius + course.maps.cell)
    return (course.maps.at(course.maps.height, beside) > course.maps.at(course.maps.floor, beside)).any((1, 2))


def joint_room(robot: Robot, truth: Truth) -> np.ndarray:
    """From each joint to the nearer end of its range [rad]."""
    low, high = robot.joint_ranges.T
    return np.minimum(truth["joint_pos"] - low, high - truth["joint_pos"])


def heating(truth: Truth, time_constant: float) -> np.ndarray:
    """Each motor's RMS torque, by a first-order lag that starts cold [N m]."""
    gain = -math.expm1(-RECORD_STEP / time_constant)
    lagged = accumulate(truth["torque_squared"], lambda heat, new: heat + gain * (new - heat), initial=np.zeros(12))
    return np.sqrt(list(lagged)[1:])


def joint_violations(robot: Robot, limits: Limits, truth: Truth) -> dict[str, np.ndarray]:
    """For each limit on the joints and motors, whether each joint breaks it at each time."""
    too_hot = truth["temperature"] > limits.max_temperature
    return {
        "joint_position": joint_room(robot, truth) < limits.joint_margin,
        "joint_speed": np.abs(truth["joint_vel"]) > limits.max_joint_speed,
        "torque": truth["peak_torque"] > limits.max_torque,
        "heating": too_hot | (heating(truth, limits.heating_time) > limits.max_rms_torque)
        if limits.max_rms_torque
        else too_hot,
    }


def violations(robot: Robot, limits: Limits, course: Course | None, truth: Truth) -> dict[str, np.ndarray]:
    """For each limit, whether it is broken at each time."""
    feet, loaded = truth["foot_pos"], loaded_feet(robot, truth)
    pose = pose_over_ground(robot, course, truth["qpos"])
    sole, hazard = feet[..., 2] - robot.foot_radius, np.zeros_like(loaded)
    if course:
        hazard = course.maps.at(course.maps.hazard, feet[..., :2])
        in_hole = sole < course.maps.at(course.maps.floor, feet[..., :2]) - robot.foot_radius
        hazard &= loaded | in_hole
        sole = sole - course.maps.at(course.maps.floor, feet[..., :2])
    sliding = truth["foot_vel"] + np.cross(truth["foot_spin"], [0, 0, -robot.foot_radius])
    fast = np.linalg.norm(truth["foot_vel"][..., :2], axis=2) > limits.swing_speed

    capture = truth["com"] + truth["com_vel"] * np.sqrt(robot.standing_height / 9.81)
    from_capture = turned((feet - capture[:, None])[..., :2], -heading(truth["base_quat_wxyz"]))
    outside = np.maximum(from_capture.min(1), -from_capture.max(1))

    shanks = truth["knee_pos"][:, :, None] + np.linspace(0, 1, 11)[:, None] * (feet - truth["knee_pos"])[:, :, None]
    gaps = shanks[:, _NEIGHBOURS[0], :, None].astype(np.float32) - shanks[:, _NEIGHBOURS[1], None].astype(np.float32)
    broken = {
        "roll": np.abs(pose.roll) > limits.max_tilt,
        "pitch": np.abs(pose.pitch) > limits.max_tilt,
        "height": pose.height < limits.min_height,
        **joint_violations(robot, limits, truth),
        "clearance": fast & ~loaded & (sole < limits.min_clearance),
        "slip": loaded & (np.linalg.norm(sliding[..., :2], axis=2) > limits.max_slip_speed),
        "support": outside > limits.step_reach,
        "leg_collision": np.einsum("...i,...i", gaps, gaps) < limits.min_leg_distance**2,
        "foothold": hazard,
        "power": truth["power"] > limits.max_power if limits.max_power else np.zeros(len(feet), bool),
    }
    return {name: flags.reshape(len(feet), -1).any(1) for name, flags in broken.items()}
