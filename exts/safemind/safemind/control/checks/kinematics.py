"""Leg kinematics from a description that is an input of the graph."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import cross, dot, matvec, skew


class Legs(NamedTuple):
    """In the base frame, for K readings of the joints. Each tensor is (B, K, 4, 3)."""

    feet: Tensor
    axes: list[Tensor]
    """Of the three joints, from the hip down."""
    jacobian: list[Tensor]
    """Its three columns."""

    def base_velocity(self, joint_vel: Tensor, gyro: Tensor, up: Tensor, foot_radius: Tensor) -> Tensor:
        """As each foot implies it, if that foot rolls on the ground without sliding [m/s]. `up` is (B, 3)."""
        velocity, spin = cross(self.feet, gyro[:, None, None]), gyro[:, None, None]
        for axis, column, rate in zip(self.axes, self.jacobian, joint_vel.split(1, dim=-1), strict=True):
            velocity, spin = velocity - column * rate, spin + axis * rate
        return velocity + foot_radius * cross(spin, up[:, None, None])

    def support(self, torque: Tensor, up: Tensor) -> Tensor:
        """The upward force that (B, 12) torques hold on each foot in the first reading, (B, 4) [N]."""
        a, b, c = (column[:, 0] for column in self.jacobian)
        minors = torch.stack([cross(b, c), cross(c, a), cross(a, b)], dim=2)
        volume = dot(a, minors[:, :, 0])
        lift = dot(torque.reshape(-1, 4, 3), matvec(minors, up[:, None]))
        return -lift * volume / (volume * volume + 1e-7)


def legs_at(joint_pos: Tensor, body: Mapping[str, Tensor]) -> Legs:
    """From (B, K, 4, 3) angles."""
    offsets, axes = body["offsets"].reshape(1, 4, 4, 3).unbind(2), body["axes"].reshape(1, 4, 3, 3).unbind(2)
    frames: list[Tensor] = []
    for axis, angle in zip(axes, joint_pos[..., None].split(1, dim=3), strict=True):
        turn = skew(axis)
        rotation = torch.eye(3) + angle.sin() * turn + (1 - angle.cos()) * (turn @ turn)
        frames.append(frames[-1] @ rotation if frames else rotation)
    thigh, shank, foot = (matvec(frame, offset) for frame, offset in zip(frames, offsets[1:], strict=True))
    arms = thigh + shank + foot, shank + foot, foot
    turned = [matvec(frame, axis) for frame, axis in zip(frames, axes, strict=True)]
    return Legs(offsets[0] + arms[0], turned, [cross(axis, arm) for axis, arm in zip(turned, arms, strict=True)])
