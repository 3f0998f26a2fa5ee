"""Brings the plain values that earlier releases stored to today's form. `control.migrations` does so for weights."""

from collections.abc import Mapping
from typing import Any

RETIRED_SETTINGS = ("least_breach",)
"""A stored graph that takes one of these is given the value in its own manifest."""
FIRST_SCENARIO_DEFAULTS = ("sensing", "delay", "judged")
"""A results folder that names no `sensing` is of 0.1.0, and keeps its own values of these unless they are stated."""


def current_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in stored.items() if name not in RETIRED_SETTINGS}


def current_filter_cfg(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1 had a fixed `window`, which now follows the delay."""
    return {name: value for name, value in stored.items() if name != "window"}


def current_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """A filter of format 1 does not lay out its own memory, in which there is nothing for the control loop."""
    return stored | {"filter": stored["filter"] and {"filter_memory": {}} | stored["filter"]}


def keeps_its_targets(manifest: Mapping[str, Any]) -> bool:
    """A filter from before the input checks only names a doubt, and is `Bundle.protected` only under the runner."""
    return bool(manifest["filter"]) and "stand_aside" not in manifest["filter"]["settings"]
