"""A robot that stands still, as a caller of `Shield` describes it."""

from dataclasses import replace

import numpy as np

from safemind.runtime import RobotState


def standing(shield, **changes):
    state = RobotState([0, 0, 0.3], [1, 0, 0, 0], [0] * 3, [0] * 3, shield.default_joint_pos, [0] * 12, [True] * 4)
    return replace(state, **changes)


def asked_torque(shield, state, offset):
    """Its size at each joint, for targets this far from the pose."""
    targets = shield.filter_targets(state, state.joint_pos + offset).targets
    return np.abs(shield.kp * (targets - state.joint_pos) - shield.kd * state.joint_vel)
