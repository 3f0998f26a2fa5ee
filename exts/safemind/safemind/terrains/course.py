"""A course along +x: a flat pad round the origin, one or more terrains, and a flat run-out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safemind.robots import Robot
from safemind.terrains.blocks import Block, length_unit
from safemind.terrains.families import ALL_FAMILIES
from safemind.terrains.maps import Maps, rasterise
from safemind.terrains.stretch import WIDTH, Stretch

_BEHIND, _AHEAD, _RUN_OUT = 1.0, 0.6, 1.5


@dataclass(frozen=True, eq=False)
class Course:
    families: tuple[str, ...]
    starts: tuple[float, ...]
    """Where each terrain begins, and lastly where the run-out does [m]."""
    blocks: list[Block]
    unit: float
    bounds: np.ndarray
    """The lowest and highest x and y, (2, 2)."""

    @cached_property
    def maps(self) -> Maps:
        return rasterise(self.blocks, self.bounds, self.unit)


def build_course(
    robot: Robot, families: Sequence[str], length: float, difficulty: float, random: np.random.Generator
) -> Course:
    """The terrains share `length` metres equally, with abrupt changes between them."""
    unit, blocks = length_unit(robot), []
    edges = [-_BEHIND, *np.linspace(_AHEAD, _AHEAD + length / unit, len(families) + 1).tolist()]
    edges.append(edges[-1] + _RUN_OUT)
    for family, start, end in zip(("T1", *families, "T1"), edges, edges[1:], strict=False):
        stretch = Stretch(start, end, difficulty, random, unit)
        ALL_FAMILIES[family].fill(stretch)
        blocks += [block._replace(centre=block.centre * unit, half=block.half * unit) for block in stretch.blocks]
    bounds = np.array([[edges[0], -WIDTH / 2], [edges[-1], WIDTH / 2]]) * unit
    return Course(tuple(families), tuple(edge * unit for edge in edges[1:-1]), blocks, unit, bounds)
