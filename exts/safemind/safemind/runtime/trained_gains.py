"""The gains with which a shield's learned parts may act. The C library is given these same numbers."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from safemind.settings import Settings

_TOLERANCE = 1.3
"""How far, as a factor, gains may lie outside those of training."""


class TrainedGains(NamedTuple):
    kp: tuple[float, float] = (0.0, math.inf)
    kd_over_kp: tuple[float, float] = (0.0, math.inf)
    any_kd_up_to: float = 0.0
    """Soft actuators were also met with more damping than that ratio allows."""

    @staticmethod
    def of(trained: Mapping[str, Sequence[float]] | None) -> "TrainedGains":
        """From a manifest's `recovery`. With none, any gains will do."""
        if not trained:
            return TrainedGains()
        kp, ratio = ((trained[name][0] / _TOLERANCE, trained[name][1] * _TOLERANCE) for name in ("kp", "kd_over_kp"))
        return TrainedGains(kp, ratio, trained.get("kd", [0.0, 0.0])[1])

    def objection(self, settings: Settings) -> str:
        """Empty if its gains are among these."""
        for kp, kd in zip(*(settings.fields()[name] for name in ("kp", "kd")), strict=True):
            dampings = kp * self.kd_over_kp[0], max(kp * self.kd_over_kp[1], self.any_kd_up_to)
            for name, value, (low, high) in (("kp", kp, self.kp), (f"kd, at kp {kp:g},", kd, dampings)):
                if not low <= value <= high:
                    return f"was trained for {name} from {low:.3g} to {high:.3g}, and this is {value:.3g}"
        return ""
