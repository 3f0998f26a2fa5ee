"""The shield's settings in training. They are drawn at random, so that the policy meets a filter that binds."""

import math
from dataclasses import replace

import numpy as np

from safemind.model import GRAVITY, resting_feet
from safemind.robots import Robot
from safemind.settings import Settings
from safemind.walking import recipe

_LOWER_BOUNDS = ("min_height", "joint_margin")


def tightest_limits(robot: Robot) -> dict[str, float]:
    """About what a trot on flat ground breaks on a quarter of its steps."""
    spec, (low, high) = robot.spec, robot.joint_ranges.T
    # On a knee, when two legs carry the body. A heavy robot walks on straighter legs than it stands on.
    load = float(resting_feet(robot).jacobian[:, 2, 8::3].abs().max()) * robot.mass * GRAVITY / 2
    load = min(load, 0.45 * robot.torque_scale)
    speed, room = 3 * spec.gait_frequency, np.minimum(spec.default_joint_pos - low, high - spec.default_joint_pos)
    return {
        "max_joint_speed": speed,
        "max_torque": 1.6 * load,
        "max_rms_torque": 0.9 * load,
        "max_power": 1.5 * load * speed,
        "max_tilt": 0.04,
        "min_height": 0.92 * robot.standing_height,
        "joint_margin": 0.7 * float(room.min()),
    }


def draw_settings(own: Settings, robot: Robot, count: int, random: np.random.Generator) -> list[Settings]:
    """Variations of `own`. None has a looser limit, or a backup policy that `own` lacks."""
    drawn = []
    for _ in range(count):
        risk = float(np.exp(random.uniform(*np.log(recipe.RISK))))
        settings = replace(own, risk=risk, recovery=own.recovery and random.random() < recipe.BACKUP_SHARE)
        if random.random() < recipe.TIGHT_SHARE:
            tightest = tightest_limits(robot)
            name = str(random.choice(list(tightest)))
            settings = settings.with_limits({name: _between(name, tightest[name], own, random.random() ** 2)})
        drawn.append(settings)
    return drawn


def _between(name: str, tightest: float, own: Settings, looseness: float) -> np.ndarray:
    """From the tightest, at 0, to the limit that is set or twice the tightest."""
    given = np.array(getattr(own.limits, name) or math.inf)
    if name in _LOWER_BOUNDS:
        return np.maximum(given, tightest + looseness * (given - tightest))
    return np.minimum(given, tightest * (1 + looseness))
