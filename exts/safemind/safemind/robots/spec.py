"""What a URDF leaves unsaid about a robot: its pose, drives, gait and safety limits."""

from collections.abc import Mapping
from dataclasses import dataclass

from safemind.robots.limits import Limits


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
