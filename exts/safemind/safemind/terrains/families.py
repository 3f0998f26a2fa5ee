"""T1 to T12. Lengths are in metres for a robot of the A1's size; docs/scenarios.md tabulates them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safemind.terrains.blocks import GROUND, ICE, LOOSE, MUD, PIT, SOFT, STONE, WALL
from safemind.terrains.stretch import DEPTH, Stretch


def _uneven(s: Stretch) -> None:
    heading, phase = s.random.uniform(0, 2 * math.pi, (2, 4))
    waves = 2 * math.pi / s.random.uniform(1.0, 2.2, (4, 1)) * np.stack([np.cos(heading), np.sin(heading)], axis=1)
    for x, y in s.tiles(0.25):
        middle = np.mean([x, y], axis=1)
        amplitude = s.level(0.004, 0.025) * min(1, (middle[0] - s.start) / 0.5, (s.end - middle[0]) / 0.5)
        angle = waves @ middle + phase
        s.slab(x, y, amplitude * np.sin(angle).sum(), slope=tuple(amplitude * np.cos(angle) @ waves), depth=0.1)
    s.slab(top=-0.1)


def _rocky(s: Stretch) -> None:
    s.slab()
    for x, y in s.tiles(0.33):
        middle, half = s.random.uniform([x[0], y[0]], [x[1], y[1]]), s.random.uniform(0.04, 0.09, 2)
        along, across = (tuple(side) for side in np.stack([middle - half, middle + half], axis=1))
        height = s.random.uniform(0.3, 1) * s.level(0.015, 0.07)
        s.slab(along, across, height, STONE, tuple(s.random.uniform(-0.2, 0.2, 2)), s.random.uniform(0, 3), 0.12)


def _slippery(s: Stretch) -> None:
    for x, y in s.tiles(0.6):
        s.slab(x, y, surface=ICE if s.random.random() < s.level(0.3, 1.0) else GROUND)


def _incline(s: Stretch) -> None:
    slope, middle = math.tan(math.radians(s.level(4, 20))), (s.start + s.end) / 2
    top = slope * (middle - s.start) / 2
    s.slab((s.start, middle), top=top, slope=(slope, 0), depth=0.1)
    s.slab((middle, s.end), top=top, slope=(-slope, 0), depth=0.1)


def _rubble(s: Stretch) -> None:
    s.slab(top=-0.03, surface=STONE)
    for x, y in s.tiles(0.3):
        slope = tuple(s.random.uniform(-1, 1, 2) * s.level(0.05, 0.25))
        surface = LOOSE if s.random.random() < 0.4 else GROUND
        s.slab(x, y, s.random.uniform(-1, 1) * s.level(0.005, 0.035), surface, slope, s.random.uniform(-0.5, 0.5), 0.1)


def _gaps(s: Stretch) -> None:
    s.slab(top=-DEPTH, surface=PIT, depth=0.1)
    for start, end in s.cuts(0.8):
        width = min(s.level(0.03, 0.15) * s.random.uniform(0.8, 1.2), (end - start) / 2)
        edge = start + s.random.uniform(0.3, 0.7) * (end - start - width)
        s.slab((start, edge))
        s.slab((edge + width, end))


def _stairs(s: Stretch) -> None:
    treads, top = s.cuts(0.3), 0.0
    for step in range(math.ceil(len(treads) / 2)):
        top += s.level(0.02, 0.1) * s.random.uniform(0.85, 1.15)
        s.slab((treads[step][0], treads[-1 - step][1]), top=top, surface=(STONE, GROUND)[step % 2], depth=0.2)


def _corridor(s: Stretch) -> None:
    s.slab()
    half = s.level(0.8, 0.5) / 2
    for side in ((half, half + 0.15), (-half - 0.15, -half)):
        s.slab(y=side, top=0.45, surface=WALL)


def _mixed(s: Stretch) -> None:
    choices = ["T3", "T4", "T5", "T6", "T7", "T8", "T9", "T10"]
    order = s.random.permutation(choices)
    for index, (start, end) in enumerate(s.cuts(1.2)):
        FAMILIES[order[index % len(order)]].fill(replace(s, start=start, end=end))


def _drop(s: Stretch) -> None:
    """A gentle rise, and then straight down."""
    height, middle = s.level(0.05, 0.15), (s.start + s.end) / 2
    s.slab()
    s.slab((s.start, middle), top=height / 2, slope=(height / (middle - s.start), 0), depth=0.2)


def _kerbs(s: Stretch) -> None:
    """Up a step, and down again. A kerb is as high for a large robot as for a small one."""
    s.slab()
    for start, end in s.cuts(1.3):
        rise, fall = np.interp(s.random.uniform([0.0, 0.55], [0.2, 0.75]), [0, 1], [start, end])
        s.slab((rise, fall), top=s.random.uniform(0.02, 0.06) / s.unit, surface=STONE, depth=0.2)


class Family(NamedTuple):
    name: str
    fill: Callable[[Stretch], None]


FAMILIES = {
    "T1": Family("flat", Stretch.slab),
    "T2": Family("uneven", _uneven),
    "T3": Family("rocky", _rocky),
    "T4": Family("soft", lambda s: s.slab(surface=SOFT)),
    "T5": Family("slippery", _slippery),
    "T6": Family("mud", lambda s: s.slab(surface=MUD)),
    "T7": Family("incline", _incline),
    "T8": Family("rubble", _rubble),
    "T9": Family("gaps", _gaps),
    "T10": Family("stairs", _stairs),
    "T11": Family("corridor", _corridor),
    "T12": Family("mixed", _mixed),
}
ALL_FAMILIES = FAMILIES | {"drop": Family("drop-off", _drop), "kerbs": Family("kerbs", _kerbs)}
"""With two that only a stress test and a preset use."""

SETS = {
    "nominal": ("T1", "T2", "T7", "T10"),
    "shifted": ("T3", "T4", "T5", "T11"),
    "out-of-distribution": ("T6", "T8", "T9", "T12"),
}
"""The Rough tasks train on the first at every difficulty, on the second only when mild, and never on the third."""
MILD = 0.3
