"""A shield for a user's robot, or with a user's barriers. It is exported on first use, and kept in the cache."""

import contextlib
import hashlib
import importlib.util
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from safemind import __version__
from safemind.common.errors import BundleError
from safemind.common.extensions import own_folders
from safemind.common.files import cache_directory
from safemind.common.progress import heartbeat
from safemind.robots import load_robot
from safemind.robots.body import body_of

Opened = TypeVar("Opened")
_EXPORTER = "safemind.export.own_shield"
"""It runs in a process of its own, so that one which controls a robot never loads torch."""


def own_shield(name: str, open_bundle: Callable[[Path], Opened], weights: Path | None, terrain: bool) -> Opened:
    """`weights` are a shield's or a checkpoint's. A change to them, the robot or a barrier makes a new one."""
    robot = load_robot(name)
    described = robot.spec, body_of(robot), robot.base, robot.links, robot.feet, robot.motors, terrain
    files = [file for folder in own_folders("barriers") for file in sorted(folder.rglob("*.py"))]
    files += sorted({weights, *weights.parent.glob("shield.pt")}) if weights else []
    contents = [repr(described).encode(), *(file.read_bytes() for file in files)]
    digest = hashlib.sha256(b"".join(contents)).hexdigest()[:16]
    directory = cache_directory() / "shields" / f"{name}-{__version__}-{digest}"
    with contextlib.suppress(BundleError):
        return open_bundle(directory)
    if importlib.util.find_spec("torch") is None:
        raise BundleError(
            f"This needs a new shield for {name}, and making one needs torch. Install SafeMind with its `train` "
            f"extra, or copy a shield that was made elsewhere to shields/{name} in SAFEMIND_PATH."
        )
    print(f"Exporting a shield for {name} to {directory}. This happens once.", file=sys.stderr)
    command = [sys.executable, "-m", _EXPORTER, name, str(directory), str(weights or ""), "terrain" * terrain]
    with heartbeat("Exporting"):
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or [f"status {done.returncode}"])[-1]
        raise BundleError(f"The shield of {name} could not be exported: {cause.partition('UserError: ')[2] or cause}")
    return open_bundle(directory)
