"""What the input checks can find, and what the shield does about it. It imports no torch."""

CAUSES = {
    "joint_pos": {
        "unexplained": "joint_pos lies far beyond a joint's stops: check the encoders, and that it is in radians",
        "degrees": "joint_pos looks like degrees, but must be in radians",
        "by_type": "joint_pos looks like Isaac Lab's PhysX order, with the four hips first: give joint_names",
        "by_type_and_side": (
            "joint_pos looks like Isaac Lab's PhysX order, with the four hips first and the left legs before the right:"
            " give joint_names"
        ),
        "by_side": "joint_pos looks like the order front left, hind left, front right, hind right: give joint_names",
    },
    "imu": {
        "unexplained": (
            "the gyro and the quaternion contradict each other: check their units and axes, and that both are updated"
        ),
        "w_last": "base_quat_wxyz looks like x, y, z, w, but the quaternion's w must come first",
        "opposite": "the gyro has the opposite sign to the quaternion's turning, so one of them looks inverted",
        "inverse": "base_quat_wxyz looks inverted: the quaternion must turn the base frame into the world's",
        "world": "base_ang_vel looks like a gyro in the world frame, but must be in the base frame",
        "degrees": "base_ang_vel looks like a gyro in degrees a second (deg/s), but must be in rad/s",
        "upside_down": "the quaternion says upside down while all feet carry the robot: z must point up",
    },
    "joint_vel": {
        "unexplained": (
            "joint_vel and joint_pos contradict each other: check their units, order and signs, and that both are"
            " updated"
        ),
        "rate": "the joints move as if the calls came at about {} Hz, which is not rate_hz",
        "degrees": "joint_vel looks like degrees a second (deg/s) or rpm, but must be in rad/s",
        "frozen": "the state has stopped changing, though it says that the robot moves",
    },
    "legs": {
        "unexplained": "foot_contact does not name the feet that carry the robot: check it, foot_names and joint_names",
        "right_first": (
            "the legs move as if in the order of Unitree's SDK, front right, front left, hind right, hind left:"
            " give joint_names and foot_names"
        ),
        "by_side": (
            "the legs move as if in the order front left, hind left, front right, hind right:"
            " give joint_names and foot_names"
        ),
        "hind_first": "the legs move as if the hind ones came first: give joint_names and foot_names",
        "reversed": "the legs move as if in reverse order: give joint_names and foot_names",
    },
    "gains": {
        "unexplained": "the legs carry the robot as if kp were {}% of what the shield was told: check kp and kd",
    },
    "base_lin_vel": {
        "unexplained": "base_lin_vel is implausible, or disagrees with the legs' odometry",
        "world": "base_lin_vel looks like a velocity in the world frame, but must be in the base frame",
        "centimetres": "base_lin_vel looks like a velocity in cm/s, but must be in m/s",
        "millimetres": "base_lin_vel looks like a velocity in mm/s, but must be in m/s",
        "opposite": "base_lin_vel looks like a velocity with its sign reversed",
    },
    "sample": {
        "base_lin_vel": "base_lin_vel jumped while the legs did not, so that sample is skipped",
        "imu": "the gyro or the quaternion jumped, so that sample is skipped",
    },
    "terrain_heights": {
        "unexplained": "terrain_heights has no ground below the base: each must be the ground's height less the base's",
    },
    "targets": {"degrees": "the targets look like degrees, but must be in radians"},
    "response": {
        "aside": "only the limits on torque, power and heating are enforced",
        "odometry": "the legs' odometry stands in for it",
        "none": "this bundle is too old to act on that: export it again",
    },
}
"""By signal. The graph gives a cause's place here, from 1, or 0 for a trusted signal. Its figure goes in the braces."""
COLUMN = {signal: column for column, signal in enumerate(CAUSES)}
DISABLING = ("imu", "joint_vel", "legs", "gains")
"""While one of these is doubted, the shield stands aside (`Settings.stand_aside`)."""
JOINT_BARRIERS = ("torque", "power", "heating", "temperature", "joint_speed", "joint_position")
"""Those whose values are still known meanwhile."""

SETTINGS = {
    **{"acts": 1, "dt": 1, "kp": 12, "kd": 12, "offsets": 48, "axes": 36, "joint_stops": 24},
    **{"standing_pose": 12, "standing_height": 1, "foot_radius": 1, "mass": 1},
}
"""The graph's `settings`. After the gains come entries of a manifest's `body`, so one graph serves every robot.

`acts` is 0 for a bundle that was exported before the checks, whose targets must stay what they were.
"""
INPUTS = ["state", "lowest_ground", "targets", "sent", "max_torque", "memory", "settings"]
OUTPUTS = ["checked_state", "causes", "figures", "low", "high", "next_memory"]
MEMORY_SIZE = 283
"""The sum of `InputChecks.memory_sizes`. The export fails if it is not."""


def code(signal: str, cause: str) -> float:
    return 1.0 + list(CAUSES[signal]).index(cause)
