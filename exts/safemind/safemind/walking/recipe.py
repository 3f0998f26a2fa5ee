"""The numbers that define the walking task."""

POLICY_PERIOD, PHYSICS_STEP = 0.02, 0.005
EPISODE_TIME = 20.0
MAX_ACTION = 10.0
LOADED = 1.0
"""A foot that carries this much is in contact, for the rewards and the critic [N]."""

COMMAND_RANGES = (1.0, 0.6, 1.0)
"""Forward, sideways and yaw rate, each in both directions."""
COMMAND_TIME, STANDING_SHARE = (4.0, 8.0), 0.1
ROUTE_SHARE, ROUTE_SPEED = 0.8, (0.3, 1.0)
"""Off flat ground, this share of robots is steered along the course."""

FRICTION, MASS_SPREAD, GAIN_SPREAD, DELAY = (0.4, 1.2), 0.2, 0.15, (0.005, 0.025)
PUSH_TIME, PUSH_PAUSE = 0.3, (2.0, 5.0)
ROUGH_PUSH = (0.4, 4.5)
"""Per kilogram [N]."""

FIRST_STEPS = 900
"""A policy learns to walk before it meets tight limits, or a backup policy that would walk for it."""
TIGHTENED = (0.25, 0.4, 0.15, 0.1, 0.1)
"""The shares of the time for which no limit is tightened, one is, and so on."""
TIGHTEST = {
    "max_torque": 0.72,
    "max_joint_speed": 0.62,
    "max_rms_torque": 0.72,
    "joint_margin": 1.45,
    "max_power": 0.48,
    "max_tilt": 0.65,
    "min_height": 1.06,
}
"""Against a trot's usual peaks."""
BACKUP_SHARE, RISK = 0.5, (0.01, 0.2)
"""The first is of the time for which the backup policy may take over."""
ENDING = 0.015
"""The chance that a step far past a limit ends the return, as in Chane-Sane et al.'s constraints as terminations."""

OBSERVATION_NOISE = {
    "base_lin_vel": 0.05,
    "base_ang_vel": 0.08,
    "projected_gravity": 0.015,
    "command": 0.0,
    "joint_pos": 0.005,
    "joint_vel": 0.3,
    "last_action": 0.0,
    "gait_clock": 0.0,
    "limits": 0.0,
}
"""The policy's observations in order, before the terrain scan, with their standard deviations."""
SCAN_DROPOUT, NO_MAP_SHARE = (0.0, 0.3), 0.25
SCAN_REACH = 1.2
"""In standing heights. The tasks have no holes, so the policy is not shown what it could not make sense of."""
SCAN_SCALE = 0.04
"""rsl_rl's normaliser divides by the spread plus 0.01, so this leaves the scan's inputs at about a quarter of the
others' size. At full size, the 187 of them move together and use up all of PPO's step."""
LIMITS_SCALE = 0.03
"""Likewise. A limit that has long been the same has no spread, and must not then be magnified when it changes."""

ROUGH_TIPPED, COLLAPSED = 0.9, 0.55
"""An episode ends at this tilt [rad], or at this share of the standing height."""
ROUGH_HIDDEN, ROUGH_GAMMA = [256, 128], 0.98
