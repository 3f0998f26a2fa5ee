"""What terrain is made of."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from safemind.robots import Robot

_REFERENCE_HEIGHT = 0.32


def length_unit(robot: Robot) -> float:
    """Terrain is laid out for a robot that stands 0.32 m tall, and scaled by this."""
    return robot.standing_height / _REFERENCE_HEIGHT


@dataclass(frozen=True)
class Surface:
    name: str
    colour: tuple[float, float, float]
    grip: float = 1.0
    """Multiplies the friction coefficient."""
    sink: float = 0.0
    """How far it yields under a quarter of the robot's weight, before scaling. Zero is rigid [m]."""
    drag: float = 0.0
    """The viscous force on a foot that is in it, per unit speed and per unit of the robot's mass [1/s]."""

    def spring(self, robot: Robot) -> tuple[float, float]:
        """Stiffness [N/m] and damping [N s/m], about half of critical under a quarter of the robot."""
        stiffness = robot.mass * 9.81 / 4 / (self.sink * length_unit(robot))
        return stiffness, (stiffness * robot.mass / 4) ** 0.5


GROUND = Surface("ground", (0.74, 0.74, 0.72))
STONE = Surface("stone", (0.52, 0.52, 0.55))
LOOSE = Surface("loose", (0.68, 0.5, 0.42), grip=0.6)
SOFT = Surface("soft", (0.5, 0.7, 0.42), sink=0.012)
ICE = Surface("ice", (0.62, 0.82, 0.95), grip=0.25)
MUD = Surface("mud", (0.42, 0.3, 0.2), grip=0.6, sink=0.015, drag=0.6)
WALL = Surface("wall", (0.85, 0.8, 0.68))
PIT = Surface("pit", (0.12, 0.12, 0.14))
SURFACES = (GROUND, STONE, LOOSE, SOFT, ICE, MUD, WALL, PIT)

MUD_DEPTH = 0.03
"""Drag acts on a sole up to this far over the load-bearing surface, before scaling [m]."""

_CORNERS = np.array(list(product((-1, 1), repeat=3)))
_FACES = np.array([[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]])


class Block(NamedTuple):
    """A box. Its own z axis points more or less up."""

    centre: np.ndarray
    half: np.ndarray
    rotation: np.ndarray
    surface: Surface

    def corners(self) -> np.ndarray:
        return self.centre + (_CORNERS * self.half) @ self.rotation.T

    def top(self, xy: np.ndarray) -> np.ndarray:
        """Where vertical lines through (..., 2) points leave the box. Minus infinity where they miss it."""
        start = (xy - self.centre[:2]) @ self.rotation[:2]
        direction = np.where(np.abs(self.rotation[2]) < 1e-9, 1e-9, self.rotation[2])
        reach = np.abs((self.half + 1e-6) / direction)
        low, high = (-start / direction - reach).max(-1), (-start / direction + reach).min(-1)
        return np.where(low <= high, high + self.centre[2], -np.inf)


def triangles(blocks: list[Block]) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and outward faces."""
    faces = np.concatenate([_FACES[:, :3], _FACES[:, [0, 2, 3]]])
    vertices = np.concatenate([block.corners() for block in blocks])
    return vertices, (faces + 8 * np.arange(len(blocks))[:, None, None]).reshape(-1, 3)
