"""ANYmal C, from `anymal_c_simple_description` (ANYbotics, BSD-3-Clause) in example-robot-data."""

from safemind.robots.limits import Limits
from safemind.robots.spec import RobotSpec

_LEGS = ("LF", "RF", "LH", "RH")

SPEC = RobotSpec(
    name="anymal_c",
    task_name="AnymalC",
    urdf="anymal_c_simple_description/urdf/anymal.urdf",
    base_name="base",
    joint_names=tuple(f"{leg}_{part}" for leg in _LEGS for part in ("HAA", "HFE", "KFE")),
    foot_names=tuple(f"{leg}_FOOT" for leg in _LEGS),
    default_joint_pos=(0.0, 0.55, -0.85) * 2 + (0.0, -0.55, 0.85) * 2,
    kp=200.0,
    kd=6.0,
    armature=0.06,
    stall_torque=120.0,
    action_scale=0.2,
    gait_frequency=1.5,
    swing_height=0.09,
    limits=Limits(
        max_tilt=0.25,
        min_height=0.37,
        joint_margin=0.05,
        min_clearance=0.0075,
        step_reach=0.3,
        min_leg_distance=0.06,
    ),
    # The shank's 0.25 rad offset puts the straight knee at ±0.25; the ranges stop there and where the leg is folded.
    joint_ranges={
        **{f"{leg}_HFE": (-1.2, 2.0) for leg in _LEGS[:2]},
        **{f"{leg}_HFE": (-2.0, 1.2) for leg in _LEGS[2:]},
        **{f"{leg}_KFE": (-2.5, 0.25) for leg in _LEGS[:2]},
        **{f"{leg}_KFE": (-0.25, 2.5) for leg in _LEGS[2:]},
    },
)
