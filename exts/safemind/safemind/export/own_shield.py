"""The shield of a user's robot for which they have trained nothing."""

from dataclasses import replace
from pathlib import Path

from safemind.control.weights import ready_parts
from safemind.export.bundle import write_bundle
from safemind.robots import load_robot
from safemind.settings import Settings


def write_own_shield(robot: str, directory: Path) -> Path:
    """Write its bundle into `directory`. It is nominal, unless the robot replaces a built-in one."""
    parts = ready_parts(robot)
    is_nominal, barriers = parts.backup is None, parts.filter.barriers.by_default
    settings = replace(Settings.of(load_robot(robot)), recovery=not is_nominal, barriers=barriers)
    return write_bundle(directory / "bundle", None, parts, settings, {"nominal": is_nominal})
