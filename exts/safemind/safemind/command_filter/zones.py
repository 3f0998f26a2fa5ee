"""What the rules ask of the robot's speed and height where it is, and which of them fence it off."""

import numpy as np

from safemind.command_filter.constraints import LEAST_SPEED_SHARE, RESPONSE_TIME
from safemind.command_filter.footprint import Footprint
from safemind.command_filter.gains import PLAIN_KAPPA, Gains
from safemind.command_filter.rules import Rule
from safemind.command_filter.scene import CROUCH, KEEP_IN, KEEP_OUT, SLOW, Scene
from safemind.command_filter.view import View
from safemind.settings import NO_CEILING

_LOW = 0.78
"""How low the robot walks when told to, as a share of its standing height. So are the next four."""
_LOWEST = 0.74
_UPRIGHT = 1.05
_BOB = 0.1
_UNDERSHOOT = 0.04
"""The backup policy does not go as low as it is asked to, so under a roof it is asked for this much more."""
_CROUCH_TIME = 1.0
"""It starts to crouch this long before it must be low [s]."""


class Zones:
    def __init__(
        self, scene: Scene, view: View, gains: Gains, body: Footprint, velocity: complex, can_crouch: bool
    ) -> None:
        self._scene, self._view, self._gains, self._low = scene, view, gains, _LOW * body.standing_height
        duties, owners = view.duties, view.duties["region"]
        kinds, placed = duties["kind"], set(duties["area_rule"][duties["outside"]].tolist())
        self._everywhere = [
            rule for index, rule in enumerate(scene.rules) if not rule.label or (rule.outside and index not in placed)
        ]
        is_fence = (kinds == KEEP_OUT) | (kinds == KEEP_IN)
        self.fences = is_fence.nonzero()[0]
        """The duties that keep the robot on one side of an edge."""
        self._slow = self._crouch = self.fences[:0]
        if len(self.fences) == len(duties):
            return

        regions = view.regions.take(owners)
        under_roof = np.where(duties["outside"], np.nan, regions["ceiling"] - body.top - _BOB * body.standing_height)
        asked = under_roof - _UNDERSHOOT * body.standing_height
        self._heights = np.where(duties["default"], asked, np.fmin(asked, self._low))
        too_low = (kinds == CROUCH) & (under_roof < (_LOWEST if can_crouch else _UPRIGHT) * body.standing_height)
        self.fences = np.flatnonzero(is_fence | too_low)
        self._slow, self._crouch = np.flatnonzero(kinds == SLOW), np.flatnonzero((kinds == CROUCH) & ~too_low)

        to_zone = view.distances.min(0)[owners] - gains.margin
        to_outside = np.fmax(duties["distance"], 0) - view.distances.max(0)[owners]
        doubt = view.stale[owners] + gains.kappa * regions["uncertainty"]
        self._gaps = np.where(duties["outside"], to_outside, to_zone) - body.radius - doubt
        """From the footprint to where each duty begins to hold [m]."""
        self._approach = np.abs(velocity - regions["velocity"])

    def top_speed(self, tracking_error: float) -> tuple[float, Rule | None]:
        """The fastest command at which the real speed keeps every limit, and the rule that sets it."""

        def under(limit: np.ndarray | float, kappa: np.ndarray | float) -> np.ndarray:
            return np.maximum(limit - kappa * tracking_error, LEAST_SPEED_SHARE * limit)

        limits = [(float(under(r.top_speed, PLAIN_KAPPA)), r) for r in self._everywhere if r.top_speed is not None]
        if len(slow := self._slow):
            room = np.maximum(0.0, self._gaps[slow] - 2 * RESPONSE_TIME * self._approach[slow])
            speeds = (
                under(self._view.duties["top_speed"][slow], self._gains.kappa[slow]) + self._gains.alpha[slow] * room
            )
            limits.append(self._least(speeds, slow))
        return min(limits, key=lambda limit: limit[0], default=(np.inf, None))

    def ceiling(self, commanded_speed: float) -> tuple[float, Rule | None]:
        """The greatest height at which the base may walk, and the rule that sets it if that is a crouch."""
        limits = [(self._low, rule) for rule in self._everywhere if rule.kind == "crouch"]
        if len(crouch := self._crouch):
            crouch = crouch[self._gaps[crouch] < _CROUCH_TIME * np.maximum(self._approach[crouch], commanded_speed)]
        if len(crouch):
            limits.append(self._least(self._heights[crouch], crouch))
        height, rule = min(limits, key=lambda limit: limit[0], default=(NO_CEILING, None))
        return height, rule if height < self._low / _LOW else None

    def _least(self, values: np.ndarray, duties: np.ndarray) -> tuple[float, Rule]:
        index = values.argmin()
        return float(values[index]), self._scene.duties[self._view.duty_indices[duties[index]]].rule
