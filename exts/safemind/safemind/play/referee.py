"""Whether the limits and the rules really hold, from the simulator's true state, with the shield on or off alike."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safemind.command_filter.constraints import HARD_CONFIDENCE
from safemind.command_filter.duties import Duty
from safemind.command_filter.rules import Rule, breach
from safemind.evaluation.margins import pose_over_ground, violations
from safemind.robots import Robot
from safemind.settings import Settings
from safemind.sim.truth import Truth
from safemind.sim.world import RECORD_STEP
from safemind.terrains import Course

WINDOW = 5.0
"""[s]"""
FALL_TIME = 1.0
"""A fallen robot lies for this long, and breaks every limit meanwhile [s]."""
_MOST_DUTIES = 32
"""The nearest ones are judged."""
_JUDGED_AS = {"max_tilt": ("roll", "pitch"), "min_height": ("height",)}
_JUDGED_AS |= {"max_joint_speed": ("joint_speed",), "max_torque": ("torque",)}


class _Step(NamedTuple):
    broken: frozenset[str]
    """The constraints, and "fallen"."""
    extremes: dict[str, float]
    """By limit."""


class Standing(NamedTuple):
    """Of one limit, over the window."""

    broken_share: float
    extreme: float


class Referee:
    """Its window starts again whenever a limit is changed or the shield is switched."""

    def __init__(self, robot: Robot, course: Course | None, judged: Sequence[str]) -> None:
        self._robot, self._course, self._judged = robot, course, frozenset((*judged, "fallen"))
        self._recent = deque[_Step](maxlen=round(WINDOW / RECORD_STEP))
        self._setting: tuple[Settings, bool] | None = None
        self._heat, self._steps, self._violations = np.zeros(12), 0, 0
        self.broken_now: list[str] = []
        """Those of the enforced constraints, and of the sliders' limits, that the last step broke."""
        self.broken_rule = ""

    def watch(self, records: Sequence[Truth], settings: Settings, is_shielded: bool) -> None:
        """`records` are one robot's since the last call."""
        if self._setting != (settings, is_shielded):
            self._setting = settings, is_shielded
            self._recent.clear()
        if not records:
            return
        truth, limits = {name: np.array([record[name] for record in records]) for name in records[0]}, settings.limits
        broken = violations(self._robot, replace(limits, max_rms_torque=None), self._course, truth)
        for index, squared in enumerate(truth["torque_squared"]):
            self._heat -= (squared - self._heat) * math.expm1(-RECORD_STEP / limits.heating_time)
            broken["heating"][index] |= (np.sqrt(self._heat) > (limits.max_rms_torque or math.inf)).any()
        pose = pose_over_ground(self._robot, self._course, truth["qpos"])
        extremes = {"max_tilt": np.maximum(abs(pose.roll), abs(pose.pitch)), "min_height": pose.height}
        extremes |= {"max_joint_speed": abs(truth["joint_vel"]).max(1), "max_torque": truth["peak_torque"].max(1)}
        steps = [
            _Step(frozenset(name for name in broken if broken[name][k]), {n: float(v[k]) for n, v in extremes.items()})
            for k in range(len(records))
        ]
        if truth["fallen"][-1]:
            steps += [steps[-1]._replace(broken=steps[-1].broken | {"fallen"})] * round(FALL_TIME / RECORD_STEP)
        self._recent += steps
        self._steps += len(steps)
        self._violations += sum(bool(step.broken & self._judged) for step in steps)
        shown = {*(settings.barriers or broken), *(name for names in _JUDGED_AS.values() for name in names)}
        self.broken_now = [name for name in broken if name in shown and broken[name].any()]

    def watch_rules(self, duties: Sequence[Duty], records: Sequence[Truth], time: float) -> None:
        """It measures from the base and the feet."""
        if not records:
            return
        points, gaps = np.r_[records[-1]["qpos"][None, :2], records[-1]["foot_pos"][:, :2]], dict[Rule, list]()

        def nearness(duty: Duty) -> float:
            (centre, extent), place = duty.region.extent, points[0] - time * duty.region.velocity
            return -math.inf if duty.rule.kind == "keep_in" else math.dist(centre, place) - extent

        fences = [duty for duty in duties if duty.rule.kind in ("keep_out", "keep_in")]
        for rule, _, _, region in sorted(fences, key=nearness)[:_MOST_DUTIES]:
            if region.confidence >= HARD_CONFIDENCE:
                side = -1 if rule.kind == "keep_in" else 1
                gap = (side * region.signed_distance(points - time * region.velocity)).min()
                gaps.setdefault(rule, []).append((gap, region.label))
        # The separate areas of one rule are alternatives.
        deciding = {rule: (max if rule.kind == "keep_in" else min)(found) for rule, found in gaps.items()}
        broken = (breach(rule, label, gap) for rule, (gap, label) in deciding.items() if gap < (rule.distance or 0))
        self.broken_rule = next(broken, "")

    def standing(self, limit: str) -> Standing | None:
        """For "max_tilt", "min_height", "max_joint_speed" or "max_torque"."""
        if not self._recent:
            return None
        share = np.mean([not step.broken.isdisjoint(_JUDGED_AS[limit]) for step in self._recent])
        extreme = (min if limit.startswith("min_") else max)(step.extremes[limit] for step in self._recent)
        return Standing(float(share), extreme)

    @property
    def recent_violation_rate(self) -> float:
        return sum(bool(step.broken & self._judged) for step in self._recent) / max(1, len(self._recent))

    @property
    def violation_rate(self) -> float:
        """Since the start."""
        return self._violations / max(1, self._steps)
