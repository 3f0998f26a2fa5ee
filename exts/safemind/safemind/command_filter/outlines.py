"""The edges of many regions, indexed so that a look from the robot costs about the same however many there are.

It is a strip tree. A node is a capsule, a segment with a thickness, that holds a run of a ring's edges. A look opens
the nodes that are coarsest as seen from the robot, and takes the others as they are. A capsule holds all that it stands
for, so no distance comes out greater than the true one. Points are complex numbers, x + iy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safemind.command_filter.regions import Region

_MOST_RINGS = 64
"""A look takes this many of the nearest outlines and holes."""
_BRAKING_TIME = 1.0
"""The robot stays this far from the others [s]."""
_FEW_EDGES = 250
"""Up to this many, a look simply takes every edge."""
_BRANCHES = 8
_MOST_OPENED = 16
"""At each depth."""
_FINE = 0.01
"""A capsule is fine enough if its thickness is under this share of its distance plus `_NEAR`."""
_NEAR = 0.3
"""[m]"""

CAPSULE = np.dtype(
    [
        ("start", complex),
        ("end", complex),
        ("thickness", float),
        ("region", int),
        ("first_child", int),
        ("children", int),
        ("in_hole", bool),
        ("whole", bool),
    ],
    align=True,
)
"""`in_hole`: it is of a polygon's hole. `whole`: it holds a whole ring, and so is no piece of a chain."""
REACH = np.dtype([("fence", float), ("slow", float), ("top_speed", float)])
"""How far from a region's edge its speed limit and its other rules hold [m], and the command that keeps that limit."""


class Look(NamedTuple):
    capsules: list[np.ndarray]
    top_speed: float = np.inf
    """At which the rings that were left out cannot matter [m/s]."""


def as_complex(points: np.ndarray) -> np.ndarray:
    """From (..., 2)."""
    return points[..., 0] + 1j * points[..., 1]


def from_segments(starts: np.ndarray, ends: np.ndarray, points: np.ndarray | complex) -> np.ndarray:
    """The vector to each point from the nearest point of its segment."""
    spans, offsets = ends - starts, points - starts
    along = (offsets * spans.conj()).real / np.maximum(spans.real**2 + spans.imag**2, 1e-18)
    return offsets - np.minimum(np.maximum(along, 0), 1) * spans


class Outlines:
    def __init__(self, regions: Sequence[Region]) -> None:
        rings = [ring for region in regions for ring in region.rings]
        sizes = np.array([len(ring) for ring in rings], int)
        firsts = np.cumsum(sizes) - sizes
        roots = np.zeros(len(rings), CAPSULE)
        roots["region"] = [index for index, region in enumerate(regions) for _ in region.rings]
        roots["in_hole"] = [index > 0 for region in regions for index in range(len(region.rings))]

        ring_of = np.repeat(np.arange(len(rings)), sizes)
        edges = roots.take(ring_of)
        edges["start"] = vertices = as_complex(np.concatenate([np.zeros((0, 2)), *rings]))
        edges["end"] = np.roll(vertices, -1)
        edges["end"][firsts + sizes - 1] = vertices[firsts]
        owners, corners = edges["region"], np.full((2, len(regions), 2), np.inf)
        for axis, values in enumerate((vertices.real, vertices.imag)):
            np.minimum.at(corners[0, :, axis], owners, values)
            np.minimum.at(corners[1, :, axis], owners, -values)
        self.centres, self.extents = as_complex(corners[0] - corners[1]) / 2, np.zeros(len(regions))
        """Of a circle that holds each region's vertices."""
        np.maximum.at(self.extents, owners, np.abs(vertices - self.centres[owners]))
        self.perimeters = np.bincount(owners, np.abs(edges["end"] - vertices), len(regions))

        self._nodes, self._roots = edges, None
        if len(edges) > _FEW_EDGES:
            self._nodes, roots["first_child"], roots["children"] = _tree(edges, sizes)
            roots["start"] = _farthest(vertices, vertices[firsts], ring_of, firsts)
            roots["end"] = _farthest(vertices, roots["start"], ring_of, firsts)
            offsets = from_segments(roots["start"][ring_of], roots["end"][ring_of], vertices)
            roots["thickness"], roots["whole"] = np.maximum.reduceat(np.abs(offsets), firsts), True
            self._roots = roots

    def look(self, places: np.ndarray, reaches: np.ndarray, wanted: np.ndarray) -> Look:
        """Capsules that hold the edges of the `wanted` regions.

        For each region, `places` is where the robot is in that region's frame, and `reaches` is a `REACH`.
        """

        def gaps(nodes: np.ndarray) -> np.ndarray:
            offsets = from_segments(nodes["start"], nodes["end"], places[nodes["region"]])
            return abs(offsets) - nodes["thickness"]

        if self._roots is None:
            return Look([self._nodes.compress(wanted[self._nodes["region"]])])
        nodes, top_speed = self._roots.compress(wanted[self._roots["region"]]), np.inf
        taken: list[np.ndarray] = []
        gap = gaps(nodes)
        if len(nodes) > _MOST_RINGS:
            reach = reaches.take(nodes["region"])
            slowed = reach["top_speed"] + np.maximum(gap - reach["slow"], 0) / _BRAKING_TIME
            speeds = np.minimum((gap - reach["fence"]) / _BRAKING_TIME, slowed)
            order = speeds.argpartition(_MOST_RINGS)
            kept, top_speed = order[:_MOST_RINGS], max(0.0, speeds[order[_MOST_RINGS]])
            nodes, gap = nodes.take(kept), gap[kept]
        while True:
            coarse = nodes["thickness"] > _FINE * (np.maximum(gap, 0) + _NEAR)
            opened = coarse.nonzero()[0]
            if not len(opened):
                return Look([*taken, nodes], top_speed)
            if len(opened) > _MOST_OPENED:
                # What the robot is near matters before what is merely large.
                order = opened[gap[opened].argpartition(_MOST_OPENED)]
                opened, coarse[order[_MOST_OPENED:]] = order[:_MOST_OPENED], False
            taken.append(nodes.compress(~coarse))
            nodes = self._nodes.take(ranges(nodes["first_child"][opened], nodes["children"][opened]))
            gap = gaps(nodes)


def ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each first and the integers after it, `counts` in all, end to end."""
    return (offsets := (firsts - counts.cumsum() + counts).repeat(counts)) + np.arange(len(offsets))


def joined(tables: Sequence[np.ndarray]) -> np.ndarray:
    """`np.concatenate` for arrays of one record type, many times faster."""
    return np.frombuffer(bytearray().join(table.tobytes() for table in tables), tables[0].dtype)


def _tree(edges: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All the nodes, edges first, and for each ring the first of its topmost nodes and their number."""
    levels, total, run = [edges], len(edges), 1
    first_edges = np.cumsum(sizes) - sizes
    tops, counts = first_edges.copy(), sizes.copy()
    while len(rings := np.flatnonzero(counts > _BRANCHES)):
        run, parents = run * _BRANCHES, -(-counts[rings] // _BRANCHES)
        ring, rank = np.repeat(rings, parents), ranges(np.zeros_like(parents), parents)
        firsts, lengths = first_edges[ring] + rank * run, np.minimum(run, sizes[ring] - rank * run)
        level = edges.take(firsts)
        level["end"] = edges["end"][firsts + lengths - 1]
        held = edges["start"][ranges(firsts, lengths)]
        offsets = from_segments(np.repeat(level["start"], lengths), np.repeat(level["end"], lengths), held)
        level["thickness"] = np.maximum.reduceat(np.abs(offsets), np.cumsum(lengths) - lengths)
        level["first_child"] = tops[ring] + rank * _BRANCHES
        level["children"] = np.minimum(_BRANCHES, counts[ring] - rank * _BRANCHES)
        tops[rings], counts[rings] = total + np.cumsum(parents) - parents, parents
        levels.append(level)
        total += len(level)
    return joined(levels), tops, counts


def _farthest(vertices: np.ndarray, origins: np.ndarray, ring_of: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Each ring's vertex that is farthest from its origin."""
    distances, found = np.abs(vertices - origins[ring_of]), origins.copy()
    farthest = distances == np.maximum.reduceat(distances, firsts)[ring_of]
    found[ring_of[farthest]] = vertices[farthest]
    return found
