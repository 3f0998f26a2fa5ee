"""Reads a map's image in a process of its own, as tracing a large one holds the interpreter's lock for many ticks."""

import io
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

from safemind.command_filter.images import IMAGE_SUFFIXES
from safemind.command_filter.region_files import load_regions
from safemind.command_filter.regions import Region
from safemind.command_filter.ros_maps import YAML_SUFFIXES
from safemind.common.errors import UserError

_LONGEST = 120.0
"""[s]"""
_PROGRAM = (
    # It must not keep the runner's real-time priority.
    f"import os; os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0)); from {__name__} import serve; serve()"
)


def load_map(path: Path) -> list[Region]:
    """As `load_regions` does, but an image takes about a second longer."""
    if path.suffix.lower() not in (*IMAGE_SUFFIXES, *YAML_SUFFIXES):
        return load_regions(path)
    command = [sys.executable, "-c", _PROGRAM, str(path)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_LONGEST, check=False)
    if done.returncode:
        raise UserError((done.stderr.decode(errors="replace").splitlines() or ["Its reader was stopped."])[-1])
    answer = io.BytesIO(done.stdout)
    remarks, count = pickle.load(answer)
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    # One at a time, so that the control thread gets its turns.
    return [pickle.load(answer) for _ in range(count)]


def serve() -> None:
    with warnings.catch_warnings(record=True) as caught:
        try:
            regions = load_regions(sys.argv[1])
        except UserError as error:
            sys.exit(str(error))
    for part in (([str(warning.message) for warning in caught], len(regions)), *regions):
        pickle.dump(part, sys.stdout.buffer)
