"""Observations built from their definitions, with none of SafeMind's code."""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from safemind.robots import robot_spec
from safemind.runtime import RobotState

UNITREE_PARTS, ANYMAL_PARTS = ("hip_joint", "thigh_joint", "calf_joint"), ("HAA", "HFE", "KFE")
UNITREE_POSE = [0.1, 0.8, -1.5, -0.1, 0.8, -1.5, 0.1, 1.0, -1.5, -0.1, 1.0, -1.5]
"""legged_gym's, for the legs FL FR RL RR."""
COMMAND_SCALE = np.array([2, 2, 0.25])


def leg_by_leg(legs, parts=UNITREE_PARTS):
    return [f"{leg}_{part}" for leg in legs.split() for part in parts]


def part_by_part(legs, parts=UNITREE_PARTS):
    return [f"{leg}_{part}" for part in parts for leg in legs.split()]


def moments(robot, joints, pose, count=9, scan_points=0):
    """Random states, each with its signals, by their usual letters, for a policy with these joints and this pose."""
    random, own = np.random.default_rng(0), robot_spec(robot).joint_names
    for step in range(count):
        angles = random.uniform(-0.3, 0.3, 3) * [1, 1, 10]
        turn = Rotation.from_euler("xyz", angles)
        v, w, c = random.uniform(-0.35, 0.35, (3, 3))
        q, dq = random.normal(0, 0.2, 12), random.normal(0, 2, 12)
        heights, contact = random.uniform(0.2, 0.6, scan_points), random.random(4) < 0.5
        position, speed = (dict(zip(joints, values, strict=True)) for values in (q + pose, dq))
        state = RobotState(
            [0, 0, 0.3],
            turn.as_quat(scalar_first=True),
            v,
            w,
            [position[joint] for joint in own],
            [speed[joint] for joint in own],
            contact,
            -heights if scan_points else None,
        )
        g = turn.inv().apply([0, 0, -1])
        yield state, SimpleNamespace(v=v, w=w, g=g, c=c, q=q, dq=dq, h=heights, rpy=angles, feet=contact, t=step / 50)


def assert_wired(policy, joints, pose, action_scale, terms, stack=None):
    """`terms` gives one frame's parts from the signals, and `stack` the observation from all frames so far."""
    own, frames, action = robot_spec(policy.wiring.robot).joint_names, [], np.zeros(12)
    for state, now in moments(policy.wiring.robot, joints, pose, scan_points=len(policy.wiring.scan_points)):
        now.a = action
        frames.append(terms(now))
        targets = dict(zip(own, policy.step(state, now.c), strict=True))
        expected = stack(frames) if stack else np.concatenate(frames[-1])
        np.testing.assert_allclose(policy.observation, expected, atol=1e-5, rtol=1e-5)
        action = policy.action
        wanted = np.add(pose, np.multiply(action_scale, action))
        np.testing.assert_allclose([targets[joint] for joint in joints], wanted, atol=1e-5)


def last(frames, count, zeros=False):
    """Oldest first. Those from before the start are the first one, or zeros."""
    filler = [np.zeros(len(part)) for part in frames[0]] if zeros else frames[0]
    return ([filler] * count + frames)[-count:]


def frame_by_frame(frames):
    return np.concatenate([part for frame in frames for part in frame])


def term_by_term(frames):
    return np.concatenate([part for history in zip(*frames, strict=True) for part in history])
