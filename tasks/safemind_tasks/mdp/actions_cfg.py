"""Configuration of the shielded action term."""

from dataclasses import MISSING
from typing import Any

from isaaclab.envs.mdp import JointPositionActionCfg
from isaaclab.utils import configclass


@configclass
class SensorNoiseCfg:
    """Standard deviations of the noise on what the filter senses, drawn anew at each tick."""

    tilt: float = 0.005
    """[rad]"""
    lin_vel: float = 0.03
    """[m/s]"""
    ang_vel: float = 0.03
    """[rad/s]"""
    joint_pos: float = 0.002
    """[rad]"""
    joint_vel: float = 0.15
    """[rad/s]"""
    scale_range: tuple[float, float] = (0.3, 1.7)
    """Each episode multiplies them all by a factor from this range."""


@configclass
class ShieldedJointPositionActionCfg(JointPositionActionCfg):
    """`JointPositionActionCfg` with the safety filter between the policy and the drives, at the physics rate."""

    class_type: Any = "safemind_tasks.mdp.actions:ShieldedJointPositionAction"

    robot: Any = MISSING
    """The filter's nominal model: "a1" or "anymal_c". Joints and feet are matched to the asset by name."""
    enabled: bool = True
    """False sends the policy's targets on unfiltered, through the same delay."""
    compiled: bool = True
    """False runs the filter as plain torch, which is slower but can be stepped through in a debugger."""
    limits: dict[str, float] | None = None
    """Changes to the robot's `Limits`, by name."""
    risk: float = 0.05
    """The share of time for which a barrier may move worse than its bound."""
    composite: bool = False
    """One log-sum-exp row instead of one row per barrier."""
    barriers: list[str] | None = None
    """Names of the barriers to enforce. None enforces all."""
    command_name: str = "base_velocity"
    """The velocity command, for logging the tracking error beside the violations."""
    contact_sensor_name: str = "contact_forces"
    contact_threshold: float = 0.04
    """A foot counts as in contact above this share of the robot's nominal weight."""
    noise: SensorNoiseCfg | None = SensorNoiseCfg()
    delay_range: tuple[float, float] = (0.0, 0.0)
    """Time from the filter to the drives, drawn for each episode [s]."""
    max_action: float = 10.0
    """Raw actions are clipped to this."""
