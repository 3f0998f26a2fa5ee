"""How a gait sits against each limit, by the evaluation's judge, and which limits would leave it alone."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from safemind.evaluation.check.walking import Walk
from safemind.evaluation.margins import violations
from safemind.evaluation.tight_limits import extremes
from safemind.robots import Limits, Robot
from safemind.robots.limits import RATED, PerJoint
from safemind.sim.scenario import TIGHT_LIMITS

_UPPER_HEADROOM = 1.25
_LOWER_HEADROOM = {"min_height": 0.9, "joint_margin": 0.5}
"""A limit that suits a gait is its worst value times one of these."""
_SMALLEST_MARGIN = 1e-3
"""A limit must be positive, even for a joint that rests on its stop [rad]."""
_JUDGED_ONLY = {
    "min_clearance": "clearance",
    "max_slip_speed": "slip",
    "step_reach": "support",
    "min_leg_distance": "leg_collision",
}


class Fit(NamedTuple):
    name: str
    """In `Limits`."""
    limit: PerJoint | None
    broken: float
    """The share of steps."""
    worst: float | None = None
    suiting: float | None = None
    """One number for all joints. It may be above the weakest motor's rating."""


def fits(robot: Robot, limits: Limits, walks: Iterable[Walk]) -> list[Fit]:
    truths = [walk.truth for walk in walks]
    judged = [violations(robot, limits, None, truth) for truth in truths]
    reached = [extremes(robot, limits.heating_time, truth) for truth in truths]
    for values, flags, truth in zip(reached, judged, truths, strict=True):
        # The walks are too short for a motor to warm up, so take the value at which it would settle.
        values["heating"] = np.sqrt(truth["torque_squared"].mean(0))
        flags["heating"][:] = (values["heating"] > (limits.max_rms_torque or np.inf)).any()

    def share(kinds: Iterable[str]) -> float:
        return float(np.concatenate([np.any([flags[kind] for kind in kinds], axis=0) for flags in judged]).mean())

    found = []
    for kind, (name, kinds) in TIGHT_LIMITS.items():
        steps = np.concatenate([values[kind] for values in reached])
        worst = float(steps.min() if name in _LOWER_HEADROOM else steps.max())
        found.append(Fit(name, getattr(limits, name), share(kinds), worst, _suiting(robot, name, worst)))
    return found + [Fit(name, getattr(limits, name), share([kind])) for name, kind in _JUDGED_ONLY.items()]


def _suiting(robot: Robot, name: str, worst: float) -> float:
    """Never more than the motors can give."""
    most = max(getattr(robot.motors, name)) if name in RATED else np.inf
    return min(float(f"{max(worst * _LOWER_HEADROOM.get(name, _UPPER_HEADROOM), _SMALLEST_MARGIN):.3g}"), most)
