"""A robot that simply lags its command, for tests of the command filter."""

import functools

import numpy as np

from safemind.command_filter.surroundings import Surroundings
from safemind.runtime import Region, RobotState, Shield

BODY = 0.2
"""The A1's footprint reaches about this far to each side [m]."""
_load = functools.cache(Shield.load)


def fresh_shield(regions=(), *instructions):
    """With these regions mapped. It is the same object each time, as loading takes a second."""
    shield = _load("a1", kp=60, kd=2)
    shield._commands.surroundings, shield.detours = Surroundings(), True
    shield.reset()
    shield.set_regions(regions, mapped=True)
    for text in instructions:
        shield.instruct(text)
    return shield


def box(label, left, right, low, high, **details):
    return Region.polygon(label, [(left, low), (right, low), (right, high), (left, high)], **details)


def at(position, velocity=(0, 0), yaw=0.0):
    quat = [np.cos(yaw / 2), 0, 0, np.sin(yaw / 2)]
    return RobotState([*position, 0.3], quat, [*velocity, 0], [0] * 3, [0, 0.8, -1.45] * 4, [0] * 12, [1] * 4)


def drive(shield, goal, seconds, regions=None, start=(0, 0), yaw=0.0):
    """Its path, as it is steered straight at `goal`. `regions` are reported at every step."""
    turn = np.array([[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]])
    path, velocity = [np.array(start, float)], np.zeros(2)
    for _ in range(round(seconds * 50)):
        if regions is not None:
            shield.set_regions(regions)
        way = (goal - path[-1]) @ turn
        command = shield.filter_command(at(path[-1], velocity, yaw), [*(way * 0.6 / max(0.6, np.hypot(*way))), 0])
        velocity = velocity + (command[:2] - velocity) * 0.02 / 0.3
        path.append(path[-1] + 0.02 * turn @ velocity)
    return np.array(path)


def reason(shield, position=(0, 0)):
    return shield.filter_targets(at(position), at(position).joint_pos).reason
