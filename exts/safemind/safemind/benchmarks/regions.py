"""What `set_regions` and `filter_command` cost among many regions."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from safemind.command_filter.regions import MAX_RINGS, MAX_VERTICES
from safemind.runtime import Region, RobotState, Shield, regions_from_mask

_CALLS = 400
_AISLE = 1.0
"""The robot walks along y = 0, and no region's centre is nearer than this [m]."""


def scattered(count: int, vertices: int, spread: float) -> list[Region]:
    """Lumpy obstacles 0.6 m across, within `spread` of the robot."""
    random, turns = np.random.default_rng(0), np.linspace(0, 2 * np.pi, vertices, endpoint=False)
    centres = np.c_[random.uniform(-spread, spread, count), random.uniform(_AISLE, spread, count)]
    centres[::2, 1] *= -1
    radii = 0.3 + 0.05 * np.sin(5 * turns + random.uniform(0, 2 * np.pi, (count, 1)))
    shapes = radii[..., None] * np.c_[np.cos(turns), np.sin(turns)] + centres[:, None]
    return [Region.polygon("obstacle", shape) for shape in shapes]


def warehouse() -> list[Region]:
    """2,048² cells of 5 cm: walls, and 500 racks with ragged sides."""
    random, occupied = np.random.default_rng(0), np.ones((2048, 2048), bool)
    occupied[4:-4, 4:-4] = False
    for row, column in np.ndindex(25, 20):
        for cell in range(70):
            low, high = 80 * row + 14 + random.integers(2), 80 * row + 36 + random.integers(2)
            occupied[low:high, 100 * column + 30 + cell] = True
    return regions_from_mask(occupied, 0.05, (-51.2, -51.2), "obstacle")


SCENES: dict[str, Callable[[], list[Region]]] = {
    "1 of 20 vertices": lambda: scattered(1, 20, 2),
    "250 of 20 vertices": lambda: scattered(250, 20, 6),
    "256 of 2,048 vertices": lambda: scattered(256, MAX_VERTICES // 256, 6),
    "4,096 of 128 vertices": lambda: scattered(MAX_RINGS, MAX_VERTICES // MAX_RINGS, 25),
    "a warehouse map": warehouse,
}


def time_scene(shield: Shield, regions: list[Region]) -> tuple[float, np.ndarray]:
    """The thread's seconds to set them, and for each call as the robot is steered a little towards them."""
    shield.reset()
    start = time.thread_time()
    shield.set_regions(regions, mapped=True)
    setting, calls, position, velocity = time.thread_time() - start, [], np.zeros(3), np.zeros(3)
    for _ in range(_CALLS):
        state = RobotState(position, [1, 0, 0, 0], velocity, [0] * 3, shield.default_joint_pos, [0] * 12, [1] * 4)
        start = time.thread_time()
        command = shield.filter_command(state, (0.6, 0.1, 0))
        calls.append(time.thread_time() - start)
        velocity = velocity + (command * (1, 1, 0) - velocity) / 15
        position = position + velocity / 50
    return setting, np.array(calls)


def region_times(compiled: bool) -> dict[str, dict[str, Any]]:
    """For each scene: the seconds to set it, and a call's median and 99th percentile."""
    shield, figures = Shield.load("a1", kp=60, kd=2, compiled=compiled), {}
    for name, make in SCENES.items():
        setting, calls = time_scene(shield, make())
        figures[name] = {"setting": setting, "median": np.median(calls), "p99": np.percentile(calls, 99)}
    return figures
