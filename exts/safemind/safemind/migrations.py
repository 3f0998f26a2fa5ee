"""Brings the plain values that earlier releases stored to today's form. `control.migrations` does so for weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

RETIRED_SETTINGS = ("least_breach", "least_shove", "takeover_bound")
"""A stored graph that takes one of these is given the value in its own manifest."""
FIRST_SCENARIO_DEFAULTS = ("sensing", "delay", "judged")
"""A results folder that names no `sensing` is of 0.1.0, and keeps its own values of these unless they are stated."""
FORMER_MOTOR_LIMITS = {
    robot: {"max_joint_speed": speed, "max_torque": torque}
    for robot, speed, torque in [("a1", 18.9, 30.0), ("go1", 18.0, 21.3), ("go2", 14.1, 21.3), ("anymal_c", 6.75, 72.0)]
}
"""The built-in robots' defaults before each motor had its rating. A results folder of then goes on judging by them."""
NO_PICTURE = np.full((3, 16, 16), -1.0, np.float32)
"""What an encoder that takes a picture of each region is given."""


def current_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in stored.items() if name not in RETIRED_SETTINGS}


def current_filter_cfg(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1 had a fixed `window`, which now follows the delay. A governor that cannot yield had other units."""
    retired = {"window"} if "yield_time" in stored.get("governor", ()) else {"window", "governor"}
    return {name: value for name, value in stored.items() if name not in retired}


def current_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """A filter of format 1 does not lay out its own memory, and one before format 3 names no joints."""
    return stored | {"filter": stored["filter"] and {"filter_memory": {}, "joint_barriers": []} | stored["filter"]}


def keeps_its_targets(manifest: Mapping[str, Any]) -> bool:
    """A filter from before the input checks only names a doubt, and is `Bundle.protected` only under the runner."""
    return bool(manifest["filter"]) and "stand_aside" not in manifest["filter"]["settings"]
