"""The safe set, and the motors' ratings that bound it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from safemind.common import patterns
from safemind.common.errors import UserError, canonical

PerJoint = float | tuple[float, ...]
"""One value for all joints, or twelve in `joint_names` order."""
LimitChanges = Mapping[str, Any]
"""By name. A limit of `PER_JOINT` may also be twelve numbers, or a table of numbers by patterns of joint names."""
PER_JOINT = ("joint_margin", "max_joint_speed", "max_torque", "max_rms_torque")
RATED = ("max_joint_speed", "max_torque")
OPTIONAL_LIMITS = ("max_power", "max_rms_torque")
NO_LIMIT = 1e6
"""An upper limit this large is meant never to bind."""
PLAUSIBLE_LIMITS = {
    "max_tilt": (1.6, "radians", "degrees"),
    "min_height": (1.5, "metres", "centimetres (cm) or millimetres (mm)"),
    "joint_margin": (1.6, "radians", "degrees"),
    "max_joint_speed": (100.0, "radians a second (rad/s)", "degrees a second or rpm"),
    "max_torque": (2000.0, "N m", "N cm or N mm"),
    "min_clearance": (1.0, "metres", "centimetres (cm) or millimetres (mm)"),
    "swing_speed": (30.0, "m/s", "cm/s or mm/s"),
    "friction": (5.0, "plain ratios, such as 0.6", "per cent"),
    "max_slip_speed": (15.0, "m/s", "cm/s or mm/s"),
    "step_reach": (3.0, "metres", "centimetres (cm) or millimetres (mm)"),
    "min_leg_distance": (1.0, "metres", "centimetres (cm) or millimetres (mm)"),
    "max_rms_torque": (2000.0, "N m", "N cm or N mm"),
    "max_temperature": (130.0, "°C", "kelvin or Fahrenheit"),
}
"""The most that could be meant of any quadruped, the limit's unit, and the likely unit of a greater number."""


@dataclass(frozen=True)
class Motors:
    """Their ratings, from the robot's description."""

    joint_names: Sequence[str]
    max_joint_speed: Sequence[float]
    max_torque: Sequence[float]

    def exceeded(self, name: str, value: PerJoint) -> str:
        """In words, if a limit is above any motor's rating."""
        if name not in RATED:
            return ""
        each = zip(self.joint_names, getattr(self, name), np.broadcast_to(value, 12), strict=True)
        above = [(joint, rating, limit) for joint, rating, limit in each if rating * (1 + 1e-6) < limit < NO_LIMIT]
        joints = ", ".join(f"{joint} ({rating:g})" for joint, rating, _ in above)
        return joints and f"The limit {name} = {above[0][2]:g} is above the rating of {joints}."

    def capped(self, changes: LimitChanges, warn: bool = True) -> dict[str, Any]:
        """One number for all joints becomes each motor's rating where that is less, as stored files mean it."""
        capped = checked_changes(changes)
        for name, value in capped.items():
            if isinstance(value, Real) and (fault := self.exceeded(name, _number(name, value))):
                capped[name] = np.minimum(float(value), getattr(self, name)).tolist()
                if warn:
                    warnings.warn(f"{fault} Each of those keeps its rating.", stacklevel=2)
        return capped


@dataclass(frozen=True)
class Limits:
    """The safe set. docs/limits.md gives the reason for each robot's main values."""

    max_tilt: float
    """Roll and pitch, each, against the local ground [rad]."""
    min_height: float
    """Base origin over the local ground [m]."""
    joint_margin: PerJoint
    """Distance kept from each end of a joint's range [rad]."""
    max_joint_speed: PerJoint = NO_LIMIT
    """[rad/s]. Like the next, a robot that sets none has each motor's rating."""
    max_torque: PerJoint = NO_LIMIT
    """[N m]"""
    min_clearance: float = 0.005
    """Sole over the ground while the foot travels faster than `swing_speed` [m]."""
    swing_speed: float = 2.0
    """[m/s]"""
    friction: float = 0.6
    """The friction coefficient that corrections may count on."""
    max_slip_speed: float = 1.0
    """Sliding speed of a foot in contact [m/s]."""
    step_reach: float = 0.2
    """How far the capture point may lie outside the feet [m]."""
    min_leg_distance: float = 0.04
    """Between the axes of neighbouring shanks [m]."""
    max_power: float | None = None
    """The sum over the joints of |torque × speed| [W]. Like the next, None is no limit."""
    max_rms_torque: PerJoint | None = None
    """Each motor's heating: the root of its squared torque, through a first-order lag of `heating_time` [N m]."""
    heating_time: float = 2.0
    """[s]"""
    max_temperature: float = 80.0
    """Of every motor, where `motor_temperature` is measured [°C]."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _checked(name, value))

    def updated(self, changes: LimitChanges | None, motors: Motors | None = None) -> "Limits":
        """A copy with some limits changed. Patterns need the `motors`, whose ratings no limit may then exceed."""
        values = {}
        for key, value in (changes or {}).items():
            name = canonical("limit", key, _NAMES)
            if name in PER_JOINT and isinstance(value, Mapping):
                value = _by_patterns(name, value, getattr(self, name) or NO_LIMIT, motors)
            values[name] = _checked(name, value)
            if motors and (fault := motors.exceeded(name, values[name])):
                raise UserError(f'{fault} Lower it, or give the joints their own, as in {{".*_calf_joint": 40}}.')
        return replace(self, **values)


_NAMES = tuple(Limits.__annotations__)


def checked_changes(changes: LimitChanges) -> dict[str, Any]:
    """In lower case, and checked as far as they can be with no robot and no barriers, which decide the names."""
    named = {str(name).strip().casefold(): value for name, value in changes.items()}
    for name, value in named.items():
        for each in value.values() if name in PER_JOINT and isinstance(value, Mapping) else [value]:
            _checked(name, each)
    return named


def split_changes(changes: LimitChanges) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of `Limits`, and the others, which only a user's barrier can have."""
    named = checked_changes(changes)
    return {k: v for k, v in named.items() if k in _NAMES}, {k: v for k, v in named.items() if k not in _NAMES}


def in_order(changes: LimitChanges | None, order: Sequence[int]) -> dict[str, Any]:
    """Each list of twelve numbers, taken in another order."""
    named = checked_changes(changes or {})
    return named | {name: [value[k] for k in order] for name, value in named.items() if np.shape(value) == (12,)}


def _checked(name: str, value: Any) -> Any:
    if value is None and name in OPTIONAL_LIMITS:
        return None
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if name not in PER_JOINT or not isinstance(value, list | tuple):
        return _number(name, value)
    if len(value) != 12:
        raise UserError(f"The limit {name} must be one number or twelve, not {len(value)}.")
    values = tuple(_number(name, each) for each in value)
    return values if len(set(values)) > 1 else values[0]


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < (number := float(value)) < math.inf:
        raise UserError(f"The limit {name} must be a positive number, not {value!r:.80}.")
    most, unit, likely = PLAUSIBLE_LIMITS.get(name, (math.inf, "", ""))
    if number > most and not (name.startswith("max_") and number >= NO_LIMIT):
        raise UserError(f"The limit {name} = {number:g} looks like {likely}. Give it in {unit}, up to {most:g}.")
    return number


def _by_patterns(name: str, table: Mapping[Any, Any], others: PerJoint, motors: Motors | None) -> list[Any]:
    if motors is None:
        raise UserError(
            f"The limit {name} cannot be given by pattern here. A robot's description takes twelve numbers, and a "
            "bundle from before limits for each joint must be exported again."
        )
    if not table:
        raise UserError(f"The limit {name} is an empty table.")
    found: dict[str, Any] = {}
    for pattern, value in table.items():
        try:
            joints = patterns.matching(str(pattern), motors.joint_names)
        except UserError as error:
            raise UserError(f"The limit {name} {error}") from error
        if not joints:
            raise UserError(
                f"The limit {name} has the pattern {pattern!r}, which matches the whole name of no joint. "
                f"The joints are: {', '.join(motors.joint_names)}."
            )
        if twice := [joint for joint in joints if joint in found]:
            raise UserError(f"The limit {name} has two patterns that match {twice[0]}.")
        found |= dict.fromkeys(joints, value)
    return [
        found.get(joint, other) for joint, other in zip(motors.joint_names, np.broadcast_to(others, 12), strict=True)
    ]
