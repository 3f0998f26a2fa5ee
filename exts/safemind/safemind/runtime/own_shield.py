"""The shield of a user's robot that was given none. It is exported on first use, and kept in the cache."""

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
from safemind.common.files import cache_directory
from safemind.robots import RobotSpec, load_robot
from safemind.robots.body import body_of

Opened = TypeVar("Opened")
_EXPORT = (
    "import pathlib, sys; from safemind.export.own_shield import write_own_shield; "
    "write_own_shield(sys.argv[1], pathlib.Path(sys.argv[2]))"
)
"""It runs in a process of its own, so that one which controls a robot never loads torch."""


def own_shield(spec: RobotSpec, open_bundle: Callable[[Path], Opened]) -> Opened:
    """A change to the robot's spec or to its URDF's masses and lengths makes a new one, as does damage to the old."""
    robot = load_robot(spec.name)
    described = repr(
        (spec, body_of(robot), robot.base, robot.links, robot.feet, robot.effort_limits, robot.speed_limits)
    )
    digest = hashlib.sha256(described.encode()).hexdigest()[:16]
    directory = cache_directory() / "shields" / f"{spec.name}-{__version__}-{digest}"
    with contextlib.suppress(BundleError):
        return open_bundle(directory)
    if importlib.util.find_spec("torch") is None:
        raise BundleError(
            f"{spec.name} has no shield, and making one needs torch. Install SafeMind with its `train` "
            f"extra, or copy a shield that was made elsewhere to shields/{spec.name} in SAFEMIND_PATH."
        )
    print(f"Exporting a shield for {spec.name} to {directory}. This happens once.", file=sys.stderr)
    done = subprocess.run([sys.executable, "-c", _EXPORT, spec.name, str(directory)], capture_output=True, text=True)
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or [f"status {done.returncode}"])[-1]
        raise BundleError(f"The shield of {spec.name} could not be exported: {cause}")
    return open_bundle(directory)
