"""Follows regions from one report to the next, for their velocity, and remembers those that are no longer seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from safemind.command_filter.labels import read_label
from safemind.command_filter.regions import Region
from safemind.perception.frame import CameraFrame


@dataclass(frozen=True)
class TrackerCfg:
    """In metres and seconds."""

    speed: float = 1.0
    """The spread of the velocity of a thing that is new."""
    acceleration: float = 0.4
    fastest: float = 3.0
    gate: float = 0.4
    """A thing is found again within this of where it is expected, and within what its velocity leaves open."""
    coasting: float = 4.0
    """An unseen thing may have stopped, or gone on for up to this long. Its region covers both."""
    absent: float = 2.0
    """It is forgotten once its place has been seen to be empty for this long..."""
    unconfirmed: float = 15.0
    """...or for this long if something is there, or if nothing says where the camera looks."""
    farthest: float = 10.0
    """Out of view, it is remembered until the camera is this far away."""
    most: int = 256


_CFG = TrackerCfg()


class _Track:
    """A Kalman filter on the centroid, at constant velocity. Both axes have the same covariance."""

    def __init__(self, region: Region, time: float) -> None:
        self.region, self.time, self.velocity, self.doubt = region, time, np.zeros(2), 0.0
        self._centre, spread = _centre(region)
        self._covariance = np.diag([spread**2, _CFG.speed**2 * read_label(region.label).moves + 0.05**2])

    def _predicted(self, elapsed: float) -> np.ndarray:
        step, jolt = np.array([[1, elapsed], [0, 1]]), _CFG.acceleration * read_label(self.region.label).moves
        effect = np.array([elapsed**2 / 2, elapsed])
        return step @ self._covariance @ step.T + jolt**2 * np.outer(effect, effect)

    def misfit(self, region: Region, time: float) -> float:
        """Over 1, it is another thing. One that has long been unseen is found again only near where it was."""
        if not self._is_like(region):
            return np.inf
        gap = _shape(self.at(time)).distance(_shape(region))
        gate = _CFG.gate + 2 * np.sqrt(self._predicted(min(time - self.time, 1.5))[0, 0])
        return gap / gate + 1e-3 * float(np.linalg.norm(_centre(region)[0] - self._centre))

    def _is_like(self, region: Region) -> bool:
        return read_label(region.label).dangers == read_label(self.region.label).dangers

    def is_within(self, region: Region, time: float) -> bool:
        """Whether that covers the place where it is expected."""
        expected = self._centre + (time - self.time) * self.velocity
        return self._is_like(region) and region.signed_distance([expected])[0] < _CFG.gate

    def see(self, region: Region, time: float) -> None:
        elapsed, (centre, spread) = time - self.time, _centre(region)
        covariance, expected = self._predicted(elapsed), self._centre + elapsed * self.velocity
        gain = covariance[0] / (covariance[0, 0] + spread**2)
        self._centre, velocity = np.array([expected, self.velocity]) + np.outer(gain, centre - expected)
        self.velocity = velocity / max(1.0, float(np.linalg.norm(velocity)) / _CFG.fastest)
        self._covariance = covariance - np.outer(gain, covariance[0])
        self.region, self.time, self.doubt = region, time, 0.0

    def at(self, time: float) -> Region:
        elapsed = time - self.time
        if elapsed <= 0:
            return replace(self.region, velocity=self.velocity)
        seen = shapely.get_coordinates(_shape(self.region))
        swept = shapely.multipoints(np.r_[seen, seen + min(elapsed, _CFG.coasting) * self.velocity]).convex_hull
        velocity = self.velocity * (elapsed < _CFG.coasting)
        return replace(self.region, rings=(shapely.get_coordinates(swept)[:-1],), radius=0.0, velocity=velocity)


class Tracker:
    def __init__(self) -> None:
        self._tracks: list[_Track] = []
        self._time = -np.inf

    def update(self, regions: Sequence[Region], time: float, frame: CameraFrame | None = None) -> list[Region]:
        """All that is known at `time`, in seconds, given the `regions` that were seen then in `frame`."""
        elapsed, self._time = time - self._time, time
        for track in self._tracks if elapsed < 0 else ():  # the clock was set back
            track.time += elapsed
        # What someone wears or carries would otherwise be remembered at each place that they pass.
        movers = [region for region in regions if read_label(region.label).moves]
        carried = [region for region in regions if _is_carried(region, movers)]
        regions = [region for region in regions if region not in carried]
        pairs = [
            (track.misfit(region, time), old, new)
            for old, track in enumerate(self._tracks)
            for new, region in enumerate(regions)
        ]
        found, taken = set[int](), set[int]()
        for misfit, old, new in sorted(pairs):
            if misfit < 1 and old not in found and new not in taken:
                self._tracks[old].see(regions[new], time)
                found.add(old)
                taken.add(new)
        for track in (track for old, track in enumerate(self._tracks) if old not in found):
            # A detector may give one thing two boxes, and later only one.
            is_double = any(track.is_within(region, time) for region in regions)
            track.doubt += 1.0 if is_double else max(elapsed, 0.0) * _forgetting(track.at(time), frame)
        fresh = [_Track(region, time) for new, region in enumerate(regions) if new not in taken]
        kept = sorted([*(track for track in self._tracks if track.doubt < 1), *fresh], key=lambda track: -track.time)
        self._tracks = kept[: max(_CFG.most, len(regions))]
        return [*(track.at(time) for track in self._tracks), *carried]


def _is_carried(region: Region, movers: Sequence[Region]) -> bool:
    centre, radius = region.extent
    near = (mover for mover in movers if mover.signed_distance([centre])[0] < _CFG.gate / 2)
    return region not in movers and any(radius < 1.5 * mover.extent[1] for mover in near)


def _shape(region: Region) -> shapely.Geometry:
    return shapely.multipoints(region.loops()[0]).convex_hull


def _centre(region: Region) -> tuple[np.ndarray, float]:
    """With its spread. A large thing's moves about as more or less of it is seen."""
    centre, radius = region.extent
    return centre, region.uncertainty + 0.15 * radius + 0.01


def _forgetting(region: Region, frame: CameraFrame | None) -> float:
    """The rate at which a thing that was not seen is forgotten [1/s]."""
    if frame is None:
        return 1 / _CFG.unconfirmed
    centre, radius = region.extent
    if np.linalg.norm(centre - frame.position[:2]) - radius > _CFG.farthest:
        return 1 / _CFG.absent
    places = [frame.project(np.r_[corner, frame.position[2]]) for corner in (centre, *region.loops()[0])]
    if not all(places) or not places[0]:
        return 0.0
    column, row, depth = places[0]
    return 1 / (_CFG.absent if frame.depth[row, column] > depth + radius else _CFG.unconfirmed)
