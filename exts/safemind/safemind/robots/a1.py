"""Unitree A1, from `a1_description` (Unitree Robotics, MPL-2.0) in example-robot-data."""

from safemind.robots.limits import Limits
from safemind.robots.spec import RobotSpec

_LEGS = ("FL", "FR", "RL", "RR")

SPEC = RobotSpec(
    name="a1",
    task_name="UnitreeA1",
    urdf="a1_description/urdf/a1.urdf",
    base_name="trunk",
    joint_names=tuple(f"{leg}_{part}_joint" for leg in _LEGS for part in ("hip", "thigh", "calf")),
    foot_names=tuple(f"{leg}_foot" for leg in _LEGS),
    default_joint_pos=(0.0, 0.8, -1.45) * 2 + (0.0, 0.85, -1.42) * 2,
    kp=60.0,
    kd=2.0,
    armature=0.01,
    stall_torque=33.5,
    action_scale=0.2,
    gait_frequency=2.25,
    swing_height=0.07,
    limits=Limits(
        max_tilt=0.2,
        min_height=0.21,
        joint_margin=0.05,
        min_clearance=0.005,
        step_reach=0.2,
        min_leg_distance=0.04,
    ),
)
