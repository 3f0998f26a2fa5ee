"""A piece of course that a family fills with blocks. Lengths here are before scaling."""

from dataclasses import dataclass, field

import numpy as np

from safemind.robots.description import axis_rotation
from safemind.terrains.blocks import GROUND, Block, Surface

WIDTH = 3.0
DEPTH = 0.6


@dataclass
class Stretch:
    """From x = `start` to `end`, centred on y = 0, and at height zero at both ends, so that stretches chain."""

    start: float
    end: float
    difficulty: float
    """From 0 to 1."""
    random: np.random.Generator
    unit: float = 1.0
    """What its lengths will be scaled by."""
    blocks: list[Block] = field(default_factory=list)

    def level(self, easy: float, hard: float) -> float:
        return easy + (hard - easy) * self.difficulty

    def cuts(self, size: float) -> list[tuple[float, float]]:
        """Its length in equal parts of about `size`."""
        return _cuts(self.start, self.end, size)

    def tiles(self, size: float) -> list[tuple[tuple[float, float], tuple[float, float]]]:
        """The x and y ranges of a grid that covers it."""
        return [(x, y) for x in self.cuts(size) for y in _cuts(-WIDTH / 2, WIDTH / 2, size)]

    def slab(
        self,
        x: tuple[float, float] | None = None,
        y: tuple[float, float] = (-WIDTH / 2, WIDTH / 2),
        top: float = 0.0,
        surface: Surface = GROUND,
        slope: tuple[float, ...] = (0.0, 0.0),
        yaw: float = 0.0,
        depth: float = DEPTH,
    ) -> None:
        """A block whose upper face is at height `top` in its middle, and rises by `slope` along x and y."""
        x = x or (self.start, self.end)
        pitch, roll = -np.arctan(slope[0]), np.arctan(slope[1])
        along_x, along_y, up = np.eye(3)
        rotation = axis_rotation(up, yaw) @ axis_rotation(along_y, pitch) @ axis_rotation(along_x, roll)
        half = np.array([(x[1] - x[0]) / np.cos(pitch), (y[1] - y[0]) / np.cos(roll), depth]) / 2
        face = np.array([np.mean(x), np.mean(y), top])
        self.blocks.append(Block(face - rotation[:, 2] * half[2], half, rotation, surface))


def _cuts(start: float, end: float, size: float) -> list[tuple[float, float]]:
    edges = np.linspace(start, end, max(1, round((end - start) / size)) + 1).tolist()
    return list(zip(edges, edges[1:], strict=False))
