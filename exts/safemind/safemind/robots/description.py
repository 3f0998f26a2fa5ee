"""A robot as rigid bodies. With all joints at zero, every body's axes are parallel to the base's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from safemind.robots.limits import NO_LIMIT, RATED, Limits, Motors, PerJoint
from safemind.robots.spec import RobotSpec

FALLEN_TILT = 1.0
"""A robot has fallen when its base leans further than this from the vertical [rad]..."""
FALLEN_HEIGHT = 0.4
"""...or is lower than this share of its standing height..."""
FALLEN_LOAD = 0.1
"""...or rests this share of the robot's weight on the ground."""


@dataclass(frozen=True, eq=False)
class Shape:
    """A collision shape. `size` is half extents for a box, (radius, half length along z) for a capsule, or (radius)."""

    kind: Literal["box", "capsule", "sphere"]
    size: tuple[float, ...]
    position: np.ndarray
    rotation: np.ndarray


@dataclass(frozen=True, eq=False)
class Body:
    """A link with everything that is bolted to it. `inertia` is about `com`, in the body's axes."""

    name: str
    offset: np.ndarray
    """Its origin in its parent's frame."""
    mass: float
    com: np.ndarray
    inertia: np.ndarray
    shapes: tuple[Shape, ...]

    def principal_inertia(self) -> tuple[np.ndarray, np.ndarray]:
        """The principal moments, and the rotation from the principal axes to the body's."""
        moments, axes = np.linalg.eigh(self.inertia)
        return moments, axes * [1.0, 1.0, np.linalg.det(axes)]


@dataclass(frozen=True, eq=False)
class Robot:
    """A base, twelve links in `spec.joint_names` order, and four feet whose origins are their spheres' centres."""

    spec: RobotSpec
    base: Body
    links: tuple[Body, ...]
    feet: tuple[Body, ...]
    joint_axes: np.ndarray
    joint_stops: np.ndarray
    """The URDF's position limits, (12, 2)."""
    effort_limits: np.ndarray
    """The URDF's, for each joint [N m]."""
    speed_limits: np.ndarray
    """The URDF's, for each joint, at which its motor gives no more torque [rad/s]."""

    @cached_property
    def motors(self) -> Motors:
        return Motors(list(self.spec.joint_names), self.speed_limits.tolist(), self.effort_limits.tolist())

    @cached_property
    def limits(self) -> Limits:
        """The spec's, with the motors' ratings where it sets none."""
        given = {name: getattr(self.spec.limits, name) for name in RATED}
        own = {name: getattr(self.motors, name) if value == NO_LIMIT else value for name, value in given.items()}
        return self.spec.limits.updated(self.motors.capped(own), self.motors)

    @cached_property
    def torque_scale(self) -> float:
        """The unit of torque for the learned parts and the tuning [N m]."""
        return _scale(self.spec.limits.max_torque, self.effort_limits)

    @cached_property
    def speed_scale(self) -> float:
        """The same for the joints' speeds [rad/s]."""
        return _scale(self.spec.limits.max_joint_speed, self.speed_limits)

    @cached_property
    def stall_torques(self) -> np.ndarray:
        """`spec.stall_torque` is the weakest joint's. One with a further gear, like the Go2's knee, has more."""
        return self.spec.stall_torque * self.effort_limits / self.effort_limits.min()

    @cached_property
    def mass(self) -> float:
        return sum(body.mass for body in (self.base, *self.links, *self.feet))

    @property
    def foot_radius(self) -> float:
        return self.feet[0].shapes[0].size[0]

    @cached_property
    def joint_ranges(self) -> np.ndarray:
        """The ranges that the joint position barrier keeps, (12, 2)."""
        narrowed = self.spec.joint_ranges or {}
        stops = zip(self.spec.joint_names, self.joint_stops, strict=True)
        return np.array([narrowed.get(name, stop) for name, stop in stops])

    @cached_property
    def default_foot_pos(self) -> np.ndarray:
        """Foot centres in the default pose, base frame, (4, 3)."""
        positions = np.array([foot.offset for foot in self.feet])
        for joint in reversed(range(12)):
            turn = axis_rotation(self.joint_axes[joint], self.spec.default_joint_pos[joint])
            positions[joint // 3] = self.links[joint].offset + turn @ positions[joint // 3]
        return positions

    @cached_property
    def standing_height(self) -> float:
        """Base height in the default pose, before the legs sag."""
        return float(self.foot_radius - self.default_foot_pos[:, 2].mean())

    def mirror(self) -> tuple[np.ndarray, np.ndarray]:
        """(order, sign) such that `q[order] * sign` is the pose `q` with left and right swapped."""
        order = np.arange(12).reshape(4, 3)[[1, 0, 3, 2]].ravel()
        return order, np.round((self.joint_axes[order] * [-1, 1, -1] * self.joint_axes).sum(1))


def _scale(limit: PerJoint, ratings: np.ndarray) -> float:
    return 0.9 * float(ratings.min()) if limit == NO_LIMIT else float(np.min(limit))


def axis_rotation(axis: np.ndarray, angle: float) -> np.ndarray:
    """The rotation matrix about a unit axis."""
    skew = np.cross(np.eye(3), axis)
    return np.eye(3) + np.sin(angle) * skew + (1 - np.cos(angle)) * skew @ skew


def quaternion_wxyz(rotation: np.ndarray) -> np.ndarray:
    """The unit quaternion of a rotation matrix."""
    trace = np.trace(rotation)
    outer = np.empty((4, 4))
    outer[0, 0] = 1 + trace
    outer[0, 1:] = outer[1:, 0] = (rotation - rotation.T)[[2, 0, 1], [1, 2, 0]]
    outer[1:, 1:] = rotation + rotation.T + (1 - trace) * np.eye(3)
    row = outer[np.argmax(np.diag(outer))]
    return row / np.linalg.norm(row)
