"""The shield of a robot for which nothing has been trained."""

from dataclasses import replace
from pathlib import Path

from safemind.control.weights import ShieldParts, ready_parts
from safemind.export.bundle import write_bundle
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Settings


def write_nominal_shield(robot: str, directory: Path) -> Path:
    """Write its bundle into `directory`, with the nominal model, no backup policy, and the common semantic encoder."""
    safety_filter = SafetyFilter.nominal(FilterCfg(robot))
    settings = replace(Settings.of(load_robot(robot)), recovery=False, barriers=safety_filter.barriers.by_default)
    parts = ShieldParts(safety_filter, None, ready_parts(robot).encoder)
    return write_bundle(directory / "bundle", None, parts, settings, {"nominal": True})
