"""What the stance legs say of their own order, of the actuators' gains and of the base's velocity."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import dot, matvec
from safemind.control.checks.evidence import Evidence, best_explanation, squared
from safemind.control.checks.kinematics import legs_at
from safemind.model import GRAVITY, State

LEG_ORDERS = ((0, 1, 2, 3), (1, 0, 3, 2), (0, 2, 1, 3), (2, 3, 0, 1), (3, 2, 1, 0))
"""As given, and with each slip of `CAUSES` undone."""
_SETTLING_TIME = 0.02
"""A foot that has just landed counts for less [s]."""
_SLIDING = 0.15
"""Feet whose odometry differs by much more than this are sliding, or not on the ground [m/s]."""
_ORDER_TIME = 5.0
"""The order never changes, so a long average can tell a slight difference from a stumble [s]."""
_ORDER_SHARE, _ORDER_FLOOR = 0.96, 0.002
"""Another order fits if it leaves under this share of the feet's scatter, and saves this much of its greatest."""
_MISPLACED = 0.05
"""By this much, raised feet do not carry more of the weight than the others, nor stand stiller."""
_IN_FLIGHT = 0.3
_SCATTERED, _ALL_SLIDING = 0.85, 0.4
"""Nor do all four touch, with a scatter over the first, for this share of the time."""
_NEVER_RAISED = 0.02
"""On ice they may, so that counts only if a foot is said to be raised for less than this share of the time."""
_CONTACT_TIME = 0.5
"""[s]"""
_WEIGHT_TIME = 1.0
"""[s]"""
_CARRIED = 0.9
"""The share of the weight that the joints hold. The rest is that of the lower legs."""
_WRONG_GAINS = 2.2
"""No payload and no tolerance of an actuator changes the joints' load by this factor."""
_EXTENDED = 0.6
"""On shorter legs the body may be lying on the ground. A share of the standing height."""
_ODOMETRY_TIME, _BIAS_TIME = 0.02, 0.25
"""[s]"""
_LARGEST_BIAS, _LARGEST_EXPLAINED_BIAS = 0.35, 0.25
"""[m/s]"""

MEMORY = {
    **{"planted": 4, "scatter": len(LEG_ORDERS), "contacts": 4, "load": 2},
    **{"odometry": 3, "bias": 15, "speed": 1},
}


class Stance(NamedTuple):
    """Each is (B, 1), but for the velocities."""

    legs_cause: Tensor
    gains_cause: Tensor
    gain_scale: Tensor
    """The true gains over those told."""
    velocity: Tensor
    """Of the base, by leg odometry, (B, 3) [m/s]."""
    by_foot: Tensor
    """The same as each foot implies it now, (B, 4, 3). A raised foot's is `velocity`."""
    traction: Tensor
    """From 0 to 1, how far that velocity can be relied on at this tick."""


def check_stance(evidence: Evidence, state: State, up: Tensor, sent: Tensor, settings: Mapping[str, Tensor]) -> Stance:
    """`sent` are the last targets that went to the actuators."""
    contact, height = state.foot_contact, settings["standing_height"]
    planted = contact * evidence.average("planted", contact, _SETTLING_TIME) ** 2
    pos, vel, weight = (_in_each_order(part) for part in (state.joint_pos, state.joint_vel, planted))
    legs = legs_at(pos, settings)
    implied = legs.base_velocity(vel, state.base_ang_vel, up, settings["foot_radius"])
    total = weight.sum(2, keepdim=True)
    mean = (weight * implied).sum(2, keepdim=True) / (total + 1e-6)
    scatter = (weight * squared(implied - mean)).sum(2).flatten(1)
    scatter = scatter / (scatter + _SLIDING**2)

    scatters = evidence.average("scatter", scatter, _ORDER_TIME)
    order = best_explanation(scatters, _ORDER_SHARE)
    is_reordered = (order > 1) & (scatters[:, :1] - scatters.amin(1, keepdim=True) > _ORDER_FLOOR)
    depth, down = -dot(legs.feet[:, 0], up[:, None]) / height, contact.sum(1, keepdim=True)
    is_upright = up[:, 2:] > math.cos(0.5)
    torque = settings["kp"] * (sent - state.joint_pos) - settings["kd"] * state.joint_vel
    loads = (legs.support(torque, up) / (_CARRIED * GRAVITY * settings["mass"])).clamp(-4, 4)
    load = loads.sum(1, keepdim=True)
    is_misplaced = _contacts_are_wrong(evidence, state, loads, implied[:, 0], scatter[:, :1], is_upright)
    legs_cause = torch.where(is_misplaced, 1.0, order * is_reordered.to(up.dtype))

    stands = (is_upright & (depth.amax(1, keepdim=True) > _EXTENDED)).to(up.dtype)
    has_landed = (evidence.past["load"][:, 1:] + down > 0).to(up.dtype)
    sums = evidence.average("load", torch.cat([load, torch.ones_like(load)], dim=1), _WEIGHT_TIME, stands * has_landed)
    load, seen = sums.split(1, dim=1)
    # Until it has seen enough, the rest of the average is taken to be as it should.
    is_wrong = (load + 1 - seen > _WRONG_GAINS) | (load + 1 - seen < 1 / _WRONG_GAINS)
    is_wrong = is_wrong | ((seen > 0.15) & (load > 1.15 * _WRONG_GAINS * seen))
    gain_scale = (seen / load.clamp(min=1e-6)).clamp(0.1, 10)

    support = total[:, 0, 0]
    velocity = evidence.average("odometry", mean[:, 0, 0], _ODOMETRY_TIME, support.clamp(max=1))
    by_foot = torch.where(contact[..., None] > 0, implied[:, 0], velocity[:, None])
    traction = (support - 1).clamp(0, 1) * (1 - scatter[:, :1]) * is_upright.to(up.dtype)
    return Stance(legs_cause, is_wrong.to(up.dtype), gain_scale, velocity, by_foot, traction)


def _contacts_are_wrong(
    evidence: Evidence, state: State, loads: Tensor, implied: Tensor, scatter: Tensor, is_upright: Tensor
) -> Tensor:
    """Whether the feet said to be raised both carry the load and stand still, or all four stay down and slide."""
    side, down = 1 - 2 * state.foot_contact, state.foot_contact.sum(1, keepdim=True)
    stillness = _SLIDING**2 / (squared(implied - state.base_lin_vel[:, None]).flatten(1) + _SLIDING**2)
    # In flight, the torques that swing the legs pass for a load.
    misplaced = torch.stack([dot(loads, side), dot(stillness, side) / 2], dim=1) * down.clamp(_IN_FLIGHT, 1)
    all_slide = ((down > 3.5) & (scatter > _SCATTERED)).to(side.dtype)
    signs = torch.cat([misplaced, all_slide, (down < 3.5).to(side.dtype)], dim=1) * is_upright.to(side.dtype)
    load, still, sliding, raised = evidence.average("contacts", signs, _CONTACT_TIME).split(1, dim=1)
    return ((load > _MISPLACED) & (still > _MISPLACED)) | ((sliding > _ALL_SLIDING) & (raised < _NEVER_RAISED))


def check_velocity(evidence: Evidence, given: Tensor, rotation: Tensor, stance: Stance) -> Tensor:
    """This tick's cause, from the mean difference between `base_lin_vel` and the odometry of feet that hold."""
    readings = torch.stack([given, matvec(rotation.transpose(1, 2), given), given / 100, given / 1000, -given], dim=1)
    bias = evidence.average("bias", (readings - stance.velocity[:, None]).flatten(1), _BIAS_TIME, stance.traction)
    errors = squared(bias.reshape(-1, 5, 3)).flatten(1)
    speed = evidence.average("speed", squared(stance.velocity), _BIAS_TIME, stance.traction)
    cause = best_explanation(torch.where(errors < 0.15 * speed, errors, errors[:, :1]), 0.15)
    largest = torch.where(cause > 1, _LARGEST_EXPLAINED_BIAS, _LARGEST_BIAS)
    return cause * (errors[:, :1] > largest * largest).to(given.dtype)


def _in_each_order(values: Tensor) -> Tensor:
    """(B, 4n) to (B, orders, 4, n)."""
    size = int(values.shape[1]) // 4
    places = [size * leg + entry for order in LEG_ORDERS for leg in order for entry in range(size)]
    return values[:, places].reshape(-1, len(LEG_ORDERS), 4, size)
