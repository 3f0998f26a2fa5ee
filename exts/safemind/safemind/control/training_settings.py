"""The shield's settings in training. They are drawn at random, so that the policy meets limits that bind."""

import math
from dataclasses import replace

import numpy as np

from safemind.model import GRAVITY, resting_feet
from safemind.robots import Robot
from safemind.robots.limits import PER_JOINT
from safemind.settings import Settings
from safemind.walking import recipe
from safemind.walking.observed_limits import GAIT_LIMITS


def usual_peaks(robot: Robot) -> dict[str, float]:
    """For each of `GAIT_LIMITS`, about what a trot that ignores it reaches on flat ground."""
    spec, (low, high) = robot.spec, robot.joint_ranges.T
    # On a knee, when two legs carry the body. A heavy robot walks on straighter legs than it stands on.
    load = float(resting_feet(robot).jacobian[:, 2, 8::3].abs().max()) * robot.mass * GRAVITY / 2
    load = min(load, 0.45 * robot.torque_scale)
    speed, room = 3 * spec.gait_frequency, np.minimum(spec.default_joint_pos - low, high - spec.default_joint_pos)
    peaks = 1.6 * load, speed, 0.9 * load, 0.7 * room.min(), 1.5 * load * speed, 0.04, 0.92 * robot.standing_height
    return dict(zip(GAIT_LIMITS, map(float, peaks), strict=True))


def eased(own: Settings, robot: Robot, reach: float) -> Settings:
    """With the limits on the gait looser, towards the robot's defaults, until `reach` is 1."""
    changes = {}
    for name in GAIT_LIMITS:
        if (given := getattr(own.limits, name)) and given != (default := getattr(robot.limits, name)):
            given, default = np.array(given), np.array(default or math.inf)
            if name.startswith("max_"):
                changes[name] = np.maximum(given, np.minimum(default, given / reach))
            else:
                changes[name] = np.minimum(given, default + (given - default) * reach)
    return replace(own, limits=own.limits.updated(changes, robot.motors))


def draw_settings(
    own: Settings, robot: Robot, count: int, random: np.random.Generator, reach: float = 1.0
) -> list[Settings]:
    """Variations of `own`. None has a looser limit, or a backup policy that `own` lacks.

    `reach` is how much of the way they go to the tightest limits and to the backup policy's full share.
    """
    drawn, peaks = [], usual_peaks(robot)
    for _ in range(count):
        risk = float(np.exp(random.uniform(*np.log(recipe.RISK))))
        settings = replace(own, risk=risk, recovery=own.recovery and random.random() < reach * recipe.BACKUP_SHARE)
        names = random.choice(GAIT_LIMITS, random.choice(len(recipe.TIGHTENED), p=recipe.TIGHTENED), replace=False)
        limits = {
            name: _tightened(name, peaks[name] * recipe.TIGHTEST[name], own, random, reach) for name in names.tolist()
        }
        drawn.append(settings.with_limits(limits))
    return drawn


def _tightened(name: str, tightest: float, own: Settings, random: np.random.Generator, reach: float) -> np.ndarray:
    """Most often near the tightest. Now and then, hips, thighs and knees each have their own."""
    draw = np.tile(random.random(3), 4) if name in PER_JOINT and random.random() < 0.2 else random.random()
    given = np.array(getattr(own.limits, name) or math.inf)
    if name.startswith("max_"):
        return np.minimum(given, tightest * (1 + 1.5 * draw**2) / reach)
    return given + np.maximum(0, tightest - given) * (1 - draw**2) * reach
