"""A detector with its tracker, and the two in a process of their own."""

import warnings
from collections.abc import Iterable
from pathlib import Path

from numpy.typing import ArrayLike

from safemind.command_filter.regions import Region
from safemind.common.remote import Remote
from safemind.perception.detector import Detector
from safemind.perception.frame import CameraFrame
from safemind.perception.tracking import Tracker


class TrackingDetector:
    def __init__(self, model: str | Path | None) -> None:
        self._detector, self._tracker = Detector.load(model), Tracker()

    def regions(self, picture: tuple[ArrayLike, ...], time: float, things: list[str]) -> tuple[list[Region], str]:
        """`picture` has the arguments of `Detector.regions`. It also gives what the model is blind to."""
        frame = CameraFrame.checked(*picture)
        with warnings.catch_warnings(record=True):
            self._detector.look_for(things)
        found = [region for _, region in self._detector.find(frame)]
        return self._tracker.update(found, time, frame), self._detector.blind_to()


class DetectorProcess:
    """Call `regions` from your camera's thread, and give the result to `set_regions` with the picture's age."""

    def __init__(self, model: str | Path | None = None) -> None:
        """It returns once the model is loaded."""
        self._remote = Remote("detector", TrackingDetector, model)

    def regions(
        self,
        rgb: ArrayLike,
        depth: ArrayLike,
        intrinsics: ArrayLike,
        camera_pose: ArrayLike,
        time: float,
        things: Iterable[str] = (),
    ) -> list[Region]:
        """As `Detector.regions`, but tracked. `time` is the picture's, on any one clock [s]. It looks for `things`."""
        picture, named = (rgb, depth, intrinsics, camera_pose), [things] if isinstance(things, str) else [*things]
        regions, blind = self._remote.call(TrackingDetector.regions, picture, time, named)
        if blind:
            warnings.warn(blind, stacklevel=2)
        return regions

    def close(self) -> None:
        self._remote.close()
