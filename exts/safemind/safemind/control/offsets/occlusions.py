"""Tells which of a scan's unknown points may hide a hole.

A camera cannot see into a narrow hole, so a map shows one as unknown. But a map also loses points at random, and a
robot that dodged each of those would stumble on good ground. If a share p is lost at random, then n in a line are
lost with a chance of pⁿ. So an unknown point is an occlusion if the line that it lies in is too long for chance, with p
read from the same scan. In a scan that is otherwise whole, one point is enough.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from safemind.common.linalg import Constants
from safemind.terrains.scan import MOSTLY_UNKNOWN, SCAN_POINTS, SCAN_SHAPE

_DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
_REACH = 4
"""A line is followed for this many points to either side."""
_LONG_LINE = 5
"""The points of a line this long do not count towards p."""
_LEAST_LOSS = 1e-5
"""p is never taken as less."""
_CHANCE, _OCCLUSION = 9.0, 11.0
"""The values of −ln pⁿ up to which a line is chance, and from which it is surely an occlusion. A scan has some e⁶
places for a line, and comes 50 times a second."""
_FADE = 0.1
"""Occlusions fade out as the unknown share grows by this much, up to `MOSTLY_UNKNOWN`."""


def _neighbours() -> np.ndarray:
    """Indices into the flat scan, as (steps, sides, directions, points). One past its end stands for outside it."""
    steps = np.arange(1, _REACH + 1)[:, None, None, None] * np.array([1, -1])[:, None, None] * _DIRECTIONS
    cells = np.argwhere(np.ones(SCAN_SHAPE)) + steps[..., None, :]
    inside = ((cells >= 0) & (cells < SCAN_SHAPE)).all(-1)
    return np.where(inside, cells[..., 0] * SCAN_SHAPE[1] + cells[..., 1], SCAN_POINTS)


class Occlusions(Constants):
    neighbours: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("neighbours", torch.from_numpy(_neighbours()).flatten(), persistent=False)

    def forward(self, unknown: Tensor) -> Tensor:
        """From (B, points) of 1 for unknown and 0 for known, how surely each is an occlusion, from 0 to 1."""
        around = (
            pad(unknown, (0, 1)).index_select(1, self.neighbours).reshape(-1, _REACH, 2, len(_DIRECTIONS), SCAN_POINTS)
        )
        run = around[:, -1]
        for step in reversed(range(_REACH - 1)):
            run = around[:, step] * (1 + run)
        line = unknown * (1 + run.sum(1).amax(1))

        is_short = (line < _LONG_LINE).to(unknown.dtype)
        # A point is no evidence for its own loss.
        others = (unknown * is_short).sum(1, keepdim=True) - 1
        loss = (others / (is_short.sum(1, keepdim=True) + 1)).clamp(min=_LEAST_LOSS)
        surely = ((-line * loss.log() - _CHANCE) / (_OCCLUSION - _CHANCE)).clamp(0, 1)
        return surely * ((MOSTLY_UNKNOWN - unknown.mean(1, keepdim=True)) / _FADE).clamp(0, 1)
