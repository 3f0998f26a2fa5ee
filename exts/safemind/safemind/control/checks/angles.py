"""Angles that no joint could have."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from safemind.control.checks.causes import code
from safemind.control.checks.evidence import Evidence, best_explanation, squared

_PAST_STOPS = 0.5
"""Real stops, and soft simulated ones, lie less than this beyond the description's [rad]."""
_NEAR_STOPS = 0.15
"""Angles that are this near their ranges once taken as degrees were given in degrees [rad]."""
_JOINT_ORDERS = (
    list(range(12)),
    [4 * joint + leg for leg in (0, 1, 2, 3) for joint in range(3)],
    [4 * joint + leg for leg in (0, 2, 1, 3) for joint in range(3)],
    [3 * leg + joint for leg in (0, 2, 1, 3) for joint in range(3)],
)
"""As given, and with each wrong order of `CAUSES` undone."""
_ODD_POSE = 1.0
"""Another order is tried only on a first pose this far from standing, over all twelve joints [rad]."""
_FITS = 0.4
"""It fits if it leaves this share of the squared distance."""

MEMORY = {"sound_pos": 12, "wrong_order": 1}


def check_angles(
    evidence: Evidence, joint_pos: Tensor, started: Tensor, body: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor]:
    """The cause, (B, 1), and the best guess at the joints' positions, about which the actuators may damp.

    A joint that reads nonsense is taken to be at its last sound position. A wrong order stands until a reset.
    """
    low, high = body["joint_stops"].reshape(12, 2).unbind(1)
    is_sound = (joint_pos > low - _PAST_STOPS) & (joint_pos < high + _PAST_STOPS)
    is_beyond = ((~is_sound) & (joint_pos.abs() < math.inf)).to(low.dtype).amax(1, keepdim=True) > 0
    in_degrees = are_degrees(joint_pos, body)

    poses = joint_pos[:, [place for order in _JOINT_ORDERS for place in order]].reshape(-1, len(_JOINT_ORDERS), 12)
    distances = squared(poses - body["standing_pose"]).flatten(1)
    order = best_explanation(distances, _FITS)
    is_reordered = (order > 1) & (distances[:, :1] > _ODD_POSE**2) & ~started & ~in_degrees
    held = evidence.past["wrong_order"]
    evidence.next["wrong_order"] = held = torch.where(is_reordered, order - 2 + code("joint_pos", "by_type"), held)
    cause = torch.where(in_degrees, code("joint_pos", "degrees"), is_beyond.to(low.dtype))

    unknown = torch.where(joint_pos.abs() < 2 * math.pi, joint_pos, body["standing_pose"])
    guess = torch.where(is_sound, joint_pos, torch.where(started, evidence.past["sound_pos"], unknown))
    evidence.next["sound_pos"] = guess = torch.where(in_degrees, joint_pos * (math.pi / 180), guess)
    return torch.where(held > 0, held, cause), guess


def are_degrees(angles: Tensor, body: Mapping[str, Tensor]) -> Tensor:
    """Whether (B, 12) angles lie turns beyond the stops, but within them if taken as degrees, (B, 1)."""
    low, high = body["joint_stops"].reshape(12, 2).unbind(1)
    radians = angles * (math.pi / 180)
    fits = ((radians > low - _NEAR_STOPS) & (radians < high + _NEAR_STOPS)).to(low.dtype).amin(1, keepdim=True) > 0
    is_far = ((angles < low - 4 * math.pi) | (angles > high + 4 * math.pi)).to(low.dtype).sum(1, keepdim=True) > 1.5
    return fits & is_far
