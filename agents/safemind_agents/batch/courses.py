"""A stock of courses, as tensors."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.robots import Robot
from safemind.terrains import build_course
from safemind.terrains.blocks import GROUND, Block, length_unit

_LENGTH = 4.8
_PLAIN = Block(np.array([0.0, 0.0, -1.0]), np.array([1e3, 1e3, 1.0]), np.eye(3), GROUND)


class Box(NamedTuple):
    """A `Block`."""

    centre: Annotated[Tensor, 3]
    half: Annotated[Tensor, 3]
    rotation: Annotated[Tensor, 9]
    grip: Tensor
    sink: Tensor


class Courses:
    """Course 0 is an endless plain. The others are one for each of `families`, and grow harder with their number."""

    def __init__(self, robot: Robot, families: Sequence[str], hardest: float, seed: int) -> None:
        random, unit, self.count = np.random.default_rng(seed), length_unit(robot), len(families) + 1
        blocks, layers = [_PLAIN], []
        for number, family in enumerate(families, 1):
            course = build_course(robot, [family], _LENGTH * unit, hardest * number / len(families), random)
            maps = course.maps
            layers.append((maps.block.astype(np.int32) + len(blocks), maps.height, maps.floor))
            blocks += course.blocks
        self.origin, self.cell, self.starts, self.bounds = maps.origin, maps.cell, course.starts, course.bounds
        self.owners, self.height, self.floor = (
            torch.tensor(np.stack([0 * each[0], *each])) for each in zip(*layers, strict=True)
        )
        """The number of the highest box in each cell, and the layers of `Maps`."""
        rows = [[*b.centre, *b.half, *b.rotation.flat, b.surface.grip, b.surface.sink * unit] for b in blocks]
        self.boxes = torch.tensor(np.array(rows, np.float32))
        self.has_holes = (self.height < self.floor).flatten(1).any(1)

    def at(self, layer: Tensor, course: Tensor, points: Tensor) -> Tensor:
        """At each robot's (k, 2) points of its (1,) course."""
        _, rows, columns = layer.shape
        x = ((points[..., 0] - self.origin[0]) / self.cell).clamp_(0, rows - 1).int()
        y = ((points[..., 1] - self.origin[1]) / self.cell).clamp_(0, columns - 1).int()
        cells = (course.int() * rows + x) * columns + y
        return layer.flatten().index_select(0, cells.flatten()).view_as(cells)
