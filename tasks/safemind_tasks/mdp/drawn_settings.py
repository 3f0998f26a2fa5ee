"""The shield's settings for each environment."""

from dataclasses import replace

import numpy as np
import torch

from safemind.control.controller import TorchController
from safemind.control.training_settings import draw_settings, eased
from safemind.settings import Settings
from safemind.walking.observed_limits import INPUT_SIZE, limits_input

_COHORTS = 16
_EASING, _TIGHTENING = 1500, 6000
"""The task's own limits are reached after so many more steps, and the tightest that are drawn after so many."""
_CLOSING = 2700
"""Until then the filter's limits are looser than the policy's. Bounds that cut large action noise topple the robot."""
_LIFE = 208
"""Of a cohort's settings, in the policy's steps."""


class DrawnSettings:
    """Until step `start`, all have the robot's default limits and no backup policy. Then each cohort draws its own.

    With no `start`, all keep the task's own limits.
    """

    def __init__(self, controller: TorchController, own: Settings, start: int | None, filters: bool) -> None:
        self._controller, self._start, self._filters = controller, start, filters
        self.cohorts = min(_COHORTS, len(controller.memory)) if controller.compiled.fused or not filters else 1
        self.limits = controller.memory.new_zeros(len(controller.memory), INPUT_SIZE)
        """As a policy's input has them."""
        self._random = np.random.default_rng(int(torch.randint(2**31, ())))
        self.begin(own)

    def begin(self, own: Settings) -> None:
        self._own, self._is_drawn = own, False
        first = own if self._start is None else replace(own, limits=self._controller.shield.robot.limits)
        self._configure(replace(first, recovery=False), slice(None))

    def _configure(self, settings: Settings, robots: slice, reach: float = 1.0) -> None:
        self.limits[robots] = self.limits.new_tensor(limits_input(settings))
        if self._filters:
            self._controller.configure(eased(settings, self._controller.shield.robot, reach), robots)

    def advance(self, step: int) -> None:
        """Call it at each of the policy's steps."""
        if self._start is None or step < self._start:
            return
        turn, waited = divmod(step, _LIFE // self.cohorts)
        if self._is_drawn and waited:
            return
        due = [turn % self.cohorts] if self._is_drawn else range(self.cohorts)
        robot, since = self._controller.shield.robot, step - self._start
        own = eased(self._own, robot, min(1.0, 0.5 + 0.5 * since / _EASING))
        drawn = draw_settings(own, robot, len(due), self._random, min(1.0, 0.1 + since / _TIGHTENING))
        for cohort, settings in zip(due, drawn, strict=True):
            self._configure(settings, slice(cohort, None, self.cohorts), min(1.0, 0.5 + 0.5 * (since / _CLOSING) ** 2))
        self._is_drawn = True
