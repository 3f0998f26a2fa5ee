"""The shield's settings for each environment."""

from dataclasses import replace

import numpy as np
import torch

from safemind.control.controller import TorchController
from safemind.control.training_settings import draw_settings
from safemind.settings import Settings

_COHORTS = 16
_LIFE = 400
"""Of a cohort's settings, in the policy's steps."""


class DrawnSettings:
    """All have the task's own, with the backup policy off, until step `start`. Then each cohort draws its own."""

    def __init__(self, controller: TorchController, own: Settings, start: int | None) -> None:
        self._controller, self._start = controller, start
        self.cohorts = min(_COHORTS, len(controller.memory)) if controller.compiled.fused else 1
        self._random = np.random.default_rng(int(torch.randint(2**31, ())))
        self.begin(own)

    def begin(self, own: Settings) -> None:
        self._own, self._is_drawn = own, False
        self._controller.configure(replace(own, recovery=False))

    def advance(self, step: int) -> None:
        """Call it at each of the policy's steps."""
        if self._start is None or step < self._start:
            return
        turn, waited = divmod(step, _LIFE // self.cohorts)
        due = range(self.cohorts) if not self._is_drawn else [] if waited else [turn % self.cohorts]
        drawn = draw_settings(self._own, self._controller.shield.robot, len(due), self._random)
        for cohort, settings in zip(due, drawn, strict=True):
            self._controller.configure(settings, slice(cohort, None, self.cohorts))
        self._is_drawn = True
