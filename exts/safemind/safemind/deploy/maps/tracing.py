"""Turns a grid into regions without holding the control thread up.

The tracer keeps the interpreter's lock while it sets itself up, which for a large grid lasts many ticks. So such a grid
is traced by a process of its own, and comes back as a few flat arrays.
"""

import io
import subprocess
import sys

import numpy as np

from safemind.command_filter.regions import Region
from safemind.command_filter.ros_maps import occupancy_regions
from safemind.common.errors import UserError

_LABEL = "obstacle"
_MOST_CELLS = 512**2
"""That are traced in this process."""
_LONGEST = 120.0
"""[s]"""
_PROGRAM = (
    # It must not keep the runner's real-time priority.
    f"import os; os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0)); from {__name__} import serve; serve()"
)


def trace(percent: np.ndarray, cell: float) -> list[Region]:
    """`percent` is the occupancy, with its rows from the top down."""
    if percent.size <= _MOST_CELLS:
        return occupancy_regions(percent / 100, cell, _LABEL)
    command, grid = [sys.executable, "-c", _PROGRAM], _packed(percent, np.array(cell))
    done = subprocess.run(command, input=grid, capture_output=True, timeout=_LONGEST, check=False)
    if done.returncode:
        raise UserError((done.stderr.decode(errors="replace").splitlines() or ["its tracer was stopped"])[-1])
    vertices, ring_sizes, ring_counts, confidences, uncertainties = _unpacked(done.stdout, 5)
    rings = iter(np.split(vertices, ring_sizes.cumsum()[:-1]))
    return [
        Region(_LABEL, tuple(next(rings) for _ in range(count)), confidence=confidence, uncertainty=uncertainty)
        for count, confidence, uncertainty in zip(
            ring_counts, confidences.tolist(), uncertainties.tolist(), strict=True
        )
    ]


def serve() -> None:
    percent, cell = _unpacked(sys.stdin.buffer.read(), 2)
    try:
        regions = occupancy_regions(percent / 100, float(cell), _LABEL)
    except UserError as error:
        sys.exit(str(error))
    rings = [ring for region in regions for ring in region.rings]
    answer = _packed(
        np.concatenate([np.empty((0, 2)), *rings]),
        np.array([len(ring) for ring in rings], int),
        np.array([len(region.rings) for region in regions], int),
        np.array([region.confidence for region in regions]),
        np.array([region.uncertainty for region in regions]),
    )
    sys.stdout.buffer.write(answer)


def _packed(*arrays: np.ndarray) -> bytes:
    stream = io.BytesIO()
    for array in arrays:
        np.save(stream, array)
    return stream.getvalue()


def _unpacked(data: bytes, count: int) -> list[np.ndarray]:
    stream = io.BytesIO(data)
    return [np.load(stream) for _ in range(count)]
