"""What a policy is shown of its limits, so that it can change its gait to suit them. On numpy's arrays or torch's."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from safemind.common.state import span
from safemind.settings import PARAMETER_SIZES, Settings

Array = Any
GAIT_LIMITS = ("max_torque", "max_joint_speed", "max_rms_torque", "joint_margin", "max_power", "max_tilt", "min_height")
LIMITS_LAYOUT = {name: PARAMETER_SIZES[name] for name in (*GAIT_LIMITS, "heating_time", "max_temperature")}
"""A policy's `limits` input has these, and then the twelve motors' temperatures."""
TEMPERATURES = slice(sum(LIMITS_LAYOUT.values()), None)
INPUT_SIZE, OBSERVED_SIZE = TEMPERATURES.start + 12, 27
_LOOSE, _TIGHTEST = 0.25, 2.25
"""The range of the usual peak over the limit that the policy can tell apart."""
_DERATING = 15.0
"""Over this much below `max_temperature`, the limit on a motor's heating closes to the usual peak [K]."""
_HEIGHT_GAIN = 6.0


def limits_input(settings: Settings) -> np.ndarray:
    """With no temperatures."""
    values = settings.fields()
    return np.concatenate([*(values[name] for name in LIMITS_LAYOUT), np.zeros(12)], dtype=np.float32)


def limit(limits: Array, name: str) -> Array:
    return limits[:, span(LIMITS_LAYOUT, name)]


def observe_limits(limits: Array, heat: Array, usual: Sequence[float], xp: Any) -> Array:
    """How tight each limit is against a trot's `usual` peak, and then each motor's heat against the same.

    A limit on the joints gives three numbers: for hips, thighs and knees, each on the leg where it is tightest.
    The heat is not taken against its limit: it would then be zero nearly always, and upset the gait when it was not.
    """
    peaks, temperature = dict(zip(GAIT_LIMITS, usual, strict=True)), limits[:, TEMPERATURES]
    ratios = {name: peaks[name] / limit(limits, name) for name in GAIT_LIMITS if name.startswith("max_")}
    warmth = 1 + (xp.where(temperature > 0, temperature, 0.0) - limit(limits, "max_temperature")) / _DERATING
    ratios["max_rms_torque"] = xp.maximum(ratios["max_rms_torque"], warmth.clip(0, 1))
    ratios["joint_margin"] = limit(limits, "joint_margin") / peaks["joint_margin"]
    ratios["min_height"] = 1 + _HEIGHT_GAIN * (limit(limits, "min_height") / peaks["min_height"] - 1)
    tightest = [
        reduce(xp.maximum, (ratios[name][:, leg : leg + 3] for leg in range(0, LIMITS_LAYOUT[name], 3)))
        for name in GAIT_LIMITS
    ]
    used = xp.sqrt(heat) / peaks["max_rms_torque"]
    return xp.concatenate([xp.concatenate(tightest, 1).clip(_LOOSE, _TIGHTEST) - _LOOSE, used.clip(0, 2)], 1)


def heated(heat: Array, torque: Array, limits: Array, period: float) -> Array:
    """Each motor's squared torque through the lag of `heating_time`, one period on."""
    return heat + (period / limit(limits, "heating_time")).clip(0, 1) * (torque * torque - heat)
