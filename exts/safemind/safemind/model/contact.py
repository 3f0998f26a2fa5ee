"""Dynamics with the stance feet rolling on the ground without slip."""

from typing import NamedTuple

from torch import Tensor

from safemind.common.linalg import definite_inverse, matvec, skew, vecmat
from safemind.model.rigid_body import Motion, RigidBodyModel

_GROUND_MASS = 1e4
"""Each stance foot drags this many robot masses. A finite value keeps singular legs and any contact set solvable."""


class ContactDynamics(NamedTuple):
    """ν̇ = `drift` + `gain` τ, and the ground's force on each foot, f = `force_drift` + `force_gain` τ."""

    drift: Tensor
    """(B, 18)"""
    gain: Tensor
    """G, (B, 18, 12)"""
    force_drift: Tensor
    """(B, 4, 3)"""
    force_gain: Tensor
    """(B, 4, 3, 12)"""
    sole_jacobian: Tensor
    """Of each foot's material point that is nearest the ground, (B, 4, 3, 18)."""


def contact_dynamics(model: RigidBodyModel, motion: Motion, contact: Tensor, normal: Tensor) -> ContactDynamics:
    """For the feet with `contact` 1, on ground whose unit normal is `normal`."""
    lever = skew(normal * model.foot_radius)
    sole_jacobian = motion.feet.jacobian + (lever @ motion.spin_jacobian)[:, None] * model.point_moved_by[4:]
    sole_drift = (motion.feet.drift - motion.foot_spin_drift @ lever).double()
    weight = contact.double()[..., None] * (_GROUND_MASS * model.total_mass)
    held = (weight[..., None] * sole_jacobian.double()).flatten(1, 2)

    mobility = definite_inverse(
        motion.mass_matrix.double() + held.transpose(1, 2) @ sole_jacobian.double().flatten(1, 2)
    )
    drift = -matvec(mobility, motion.bias.double() + vecmat(sole_drift.flatten(1), held))
    gain = mobility[:, :, 6:]
    force_drift = -(matvec(held, drift).reshape(-1, 4, 3) + weight * sole_drift)
    force_gain = -(held @ gain).reshape(-1, 4, 3, 12)
    dtype = contact.dtype
    return ContactDynamics(drift.to(dtype), gain.to(dtype), force_drift.to(dtype), force_gain.to(dtype), sole_jacobian)
