"""Kinematics, and the terms of  M ν̇ + bias = (0, τ) + Jᵀ f."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.common.linalg import Constants, cross, dot, matvec, mix, skew
from safemind.model.state import State
from safemind.robots import Robot

GRAVITY = 9.81
_BODIES = 17
"""The base, twelve links and four feet."""
_POINTS = [3, 6, 9, 12, 13, 14, 15, 16]
"""The bodies whose origins are the knees and the feet."""


class Points(NamedTuple):
    """Points fixed to links. Velocity is against the world, and acceleration is `jacobian` ν̇ + `drift`."""

    position: Tensor
    """(B, k, 3)"""
    velocity: Tensor
    jacobian: Tensor
    """(B, k, 3, 18)"""
    drift: Tensor


class Motion(NamedTuple):
    """Everything that depends on the state alone."""

    rotation: Tensor
    up: Tensor
    mass_matrix: Tensor
    bias: Tensor
    """Coriolis, centrifugal and gravity forces."""
    com: Points
    """The whole robot's centre of mass, k = 1."""
    knees: Points
    feet: Points
    """The centres of the foot spheres."""
    spin_jacobian: Tensor
    """The angular velocity that each entry of ν gives the bodies that it carries, (B, 3, 18)."""
    foot_spin_drift: Tensor


class RigidBodyModel(Constants):
    """One robot's nominal bodies."""

    def __init__(self, robot: Robot) -> None:
        super().__init__()
        bodies = (robot.base, *robot.links, *robot.feet)
        self.total_mass, self.foot_radius = robot.mass, robot.foot_radius
        self.standing_height = robot.standing_height
        turn = np.cross(np.eye(3), robot.joint_axes[:, None])
        self.turn, self.turn_squared, self.eye = map(self.constant, (turn, turn @ turn, np.eye(3)))
        self.axes = self.constant(robot.joint_axes)
        self.mass = self.constant([[body.mass] for body in bodies])
        self.com = self.constant([body.com for body in bodies])
        self.inertia = self.constant([body.inertia for body in bodies])
        self.offset = self.constant([body.offset for body in bodies])
        self.armature = self.constant(np.diag([0.0] * 6 + [robot.spec.armature] * 12))
        self.base_twists = self.constant(np.eye(6))

        parents = [0] + [joint if joint % 3 else 0 for joint in range(12)] + [3 * leg + 3 for leg in range(4)]
        lineage = np.eye(_BODIES)
        for body in range(1, _BODIES):
            lineage[body] += lineage[parents[body]]
        self.parents = torch.nn.Buffer(torch.tensor(parents), persistent=False)
        self.lineage = self.constant(lineage)
        """1 where the column's body is the row's, or one of its ancestors."""
        moved_by = np.hstack([np.ones((_BODIES, 6)), lineage[:, 1:13]])
        self.carried_by = self.constant(moved_by.T)
        """1 where the row's entry of ν moves the column's body."""
        self.point_moved_by = self.constant(moved_by[_POINTS, None])
        self.points = torch.nn.Buffer(torch.tensor(_POINTS), persistent=False)
        self.carried_mass = self.constant(moved_by.T @ [[body.mass] for body in bodies])
        upper = np.triu(np.vstack([np.ones((6, 18)), moved_by[1:13].T[6:] @ np.eye(12, 18, 6)]))
        self.coupled = self.constant(upper - np.eye(18) / 2)
        """The mass matrix's upper triangle, where it is not zero, with half of the diagonal."""

    def forward(self, state: State) -> Motion:
        """The composite rigid body and Newton-Euler algorithms, with moments taken about the base's origin."""
        frames = self._frames(state.joint_pos)
        arms = matvec(frames[:, self.parents], self.offset)
        origins = mix(self.lineage, arms)
        com_arms = matvec(frames, self.com)
        centres = origins + com_arms
        axes = matvec(frames[:, 1:13], self.axes)
        inertia = frames @ self.inertia @ frames.transpose(2, 3)

        # Row i is the twist that one unit of ν_i gives the bodies that it carries, and then their momentum.
        joint_twists = torch.cat([cross(origins[:, 1:13], axes), axes], dim=2)
        twists = torch.cat([self.base_twists + torch.zeros_like(joint_twists[:, :6]), joint_twists], dim=1)
        linear, angular = twists[..., :3], twists[..., 3:]
        weighted = self.mass * centres
        shifted = (
            inertia + dot(weighted, centres)[..., None, None] * self.eye - weighted[..., None] * centres[:, :, None]
        )
        first_moment = mix(self.carried_by, weighted)
        second_moment = mix(self.carried_by, shifted.flatten(2)).reshape(-1, 18, 3, 3)
        momentum = self.carried_mass * linear + cross(angular, first_moment)
        moment_of_momentum = matvec(second_moment, angular) + cross(first_moment, linear)
        half = twists @ torch.cat([momentum, moment_of_momentum], dim=2).transpose(1, 2) * self.coupled

        joint_spin = axes * state.joint_vel[..., None]
        spin = state.base_ang_vel[:, None] + mix(self.lineage[:, 1:13], joint_spin)
        spin_drift = mix(self.lineage[:, 1:13], cross(spin[:, 1:13], joint_spin))
        base_drift = cross(state.base_ang_vel, state.base_lin_vel)[:, None]
        origin_drift = base_drift + mix(self.lineage, _swing(spin[:, self.parents], spin_drift[:, self.parents], arms))
        centre_drift = origin_drift + _swing(spin, spin_drift, com_arms)
        rotation = state.rotation()
        up = rotation[:, 2]
        force = self.mass * (centre_drift + GRAVITY * up[:, None])
        moment = matvec(inertia, spin_drift) + cross(spin, matvec(inertia, spin)) + cross(centres, force)

        velocity, position = state.velocity(), origins[:, self.points]
        turned = (skew(position).flatten(1, 2) @ angular.transpose(1, 2)).reshape(-1, 8, 3, 18)
        jacobian = (linear.transpose(1, 2)[:, None] - turned) * self.point_moved_by
        speed = matvec(jacobian.flatten(1, 2), velocity).reshape(-1, 8, 3)
        points = position, speed, jacobian, origin_drift[:, self.points]
        share, com_jacobian = self.mass.transpose(0, 1) / self.total_mass, momentum.transpose(1, 2) / self.total_mass
        return Motion(
            rotation=rotation,
            up=up,
            mass_matrix=half + half.transpose(1, 2) + self.armature,
            bias=dot(twists, mix(self.carried_by, torch.cat([force, moment], dim=2))),
            com=Points(
                share @ centres, matvec(com_jacobian, velocity)[:, None], com_jacobian[:, None], share @ centre_drift
            ),
            knees=Points(*(part[:, :4] for part in points)),
            feet=Points(*(part[:, 4:] for part in points)),
            spin_jacobian=angular.transpose(1, 2),
            foot_spin_drift=spin_drift[:, 13:],
        )

    def _frames(self, joint_pos: Tensor) -> Tensor:
        """Each body's rotation to the base frame, (B, 17, 3, 3)."""
        angle = joint_pos[..., None, None]
        local = self.eye + angle.sin() * self.turn + (1 - angle.cos()) * self.turn_squared
        hips = local[:, 0::3]
        thighs = hips @ local[:, 1::3]
        shanks = thighs @ local[:, 2::3]
        links = torch.stack([hips, thighs, shanks], dim=2).flatten(1, 2)
        return torch.cat([self.eye + torch.zeros_like(hips[:, :1]), links, shanks], dim=1)


def resting_feet(robot: Robot) -> Points:
    """The feet in the default pose, without a batch axis."""
    return Points(*(part[0] for part in RigidBodyModel(robot)(State.resting(robot.spec.default_joint_pos)).feet))


def _swing(spin: Tensor, spin_rate: Tensor, arm: Tensor) -> Tensor:
    """The acceleration of the end of `arm` against its root."""
    return cross(spin_rate, arm) + cross(spin, cross(spin, arm))
