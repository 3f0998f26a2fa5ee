"""What a URDF leaves unsaid about a robot: its pose, drives, gait and safety limits."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace

from safemind.common.errors import UserError, canonical

OPTIONAL_LIMITS = ("max_power", "max_rms_torque")


@dataclass(frozen=True)
class Limits:
    """The safe set. docs/robots.md gives the reason for each robot's values."""

    max_tilt: float
    """Roll and pitch, each, against the local ground [rad]."""
    min_height: float
    """Base origin over the local ground [m]."""
    joint_margin: float
    """Distance kept from each end of a joint's range [rad]."""
    max_joint_speed: float
    """[rad/s]"""
    max_torque: float
    """[N m]"""
    min_clearance: float
    """Sole over the ground while the foot travels faster than `swing_speed` [m]."""
    swing_speed: float
    """[m/s]"""
    friction: float
    """The friction coefficient that corrections may count on."""
    max_slip_speed: float
    """Sliding speed of a foot in contact [m/s]."""
    step_reach: float
    """How far the capture point may lie outside the feet [m]."""
    min_leg_distance: float
    """Between the axes of neighbouring shanks [m]."""
    max_power: float | None = None
    """The sum over the joints of |torque × speed| [W]. Like the next, None is no limit."""
    max_rms_torque: float | None = None
    """Each motor's heating: the root of its squared torque, through a first-order lag of `heating_time` [N m]."""
    heating_time: float = 2.0
    """[s]"""

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is None and name in OPTIONAL_LIMITS:
                continue
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
                raise UserError(f"The limit {name} must be a positive number, not {value!r}.")

    def updated(self, changes: Mapping[str, float] | None) -> "Limits":
        """A copy with some limits changed, by name."""
        names = asdict(self)
        return replace(self, **{canonical("limit", key, names): value for key, value in (changes or {}).items()})


@dataclass(frozen=True)
class RobotSpec:
    """A quadruped with three joints in each leg.

    Legs are in the order front left, front right, hind left, hind right; joints run from the hip to the knee.
    """

    name: str
    task_name: str
    """The last part of its task IDs."""
    urdf: str
    """An absolute path, or one relative to the `robots` folder of example-robot-data."""
    base_name: str
    joint_names: tuple[str, ...]
    foot_names: tuple[str, ...]
    default_joint_pos: tuple[float, ...]
    kp: float
    kd: float
    armature: float
    """Reflected rotor inertia [kg m²]."""
    stall_torque: float
    """Where the DC motor's torque-speed line meets zero speed [N m]."""
    action_scale: float
    gait_frequency: float
    """[Hz]"""
    swing_height: float
    """The foot lift that training rewards [m]."""
    limits: Limits
    joint_ranges: Mapping[str, tuple[float, float]] | None = None
    """Working ranges for joints that the URDF leaves all but unbounded [rad]."""
