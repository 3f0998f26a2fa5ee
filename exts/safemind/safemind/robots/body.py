"""The robot's legs, as a bundle describes them, so that a robot's computer needs no URDF."""

from typing import Any, NamedTuple

import numpy as np

from safemind.common.rotations import skew
from safemind.robots import Robot

_SEATED = 0.42
"""Of the standing height."""
_EYE = np.eye(3)


class Feet(NamedTuple):
    """In the base frame."""

    position: np.ndarray
    """(4, 3)"""
    jacobian: np.ndarray
    """Against the leg's own joints, (4, 3, 3)."""
    axes: np.ndarray
    """(4, joint, 3)"""


class Legs:
    def __init__(self, body: dict[str, Any]) -> None:
        self._offsets, self._axes = np.array(body["offsets"]), np.array(body["axes"])
        self._turn = skew(self._axes)
        self._turn_squared = self._turn @ self._turn

    def feet(self, joint_pos: np.ndarray) -> Feet:
        """From (..., 12) angles."""
        angle = joint_pos.reshape(*joint_pos.shape[:-1], 4, 3, 1, 1)
        frames = _EYE + np.sin(angle) * self._turn + (1 - np.cos(angle)) * self._turn_squared
        for joint in (1, 2):
            frames[..., joint, :, :] = frames[..., joint - 1, :, :] @ frames[..., joint, :, :]
        links, axes = (frames @ self._offsets[:, 1:, :, None])[..., 0], (frames @ self._axes[..., None])[..., 0]
        arms = links[..., ::-1, :].cumsum(-2)[..., ::-1, :]
        jacobian = (skew(axes) @ arms[..., None])[..., 0].swapaxes(-1, -2)
        return Feet(self._offsets[:, 0] + arms[..., 0, :], jacobian, axes)


def body_of(robot: Robot) -> dict[str, Any]:
    """The manifest's `body`."""
    offsets = [[body.offset for body in (*robot.links[3 * leg : 3 * leg + 3], robot.feet[leg])] for leg in range(4)]
    body: dict[str, Any] = {"offsets": np.array(offsets).tolist(), "axes": robot.joint_axes.reshape(4, 3, 3).tolist()}
    legs, pose = Legs(body), np.array(robot.spec.default_joint_pos)
    wanted = robot.default_foot_pos + [0, 0, (1 - _SEATED) * robot.standing_height]
    for _ in range(60):
        feet = legs.feet(pose)
        step = np.linalg.solve(feet.jacobian, (wanted - feet.position)[..., None]).ravel()
        pose = (pose + step.clip(-0.1, 0.1)).clip(*(robot.joint_ranges + [0.05, -0.05]).T)
    return body | {
        "mass": robot.mass,
        "foot_radius": robot.foot_radius,
        "standing_height": robot.standing_height,
        "joint_stops": robot.joint_stops.tolist(),
        "seated_pose": pose.round(6).tolist(),
        "standing_pose": list(robot.spec.default_joint_pos),
        "kp": robot.spec.kp,
        "kd": robot.spec.kd,
    }
