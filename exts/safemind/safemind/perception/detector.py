"""From one picture and its depth to regions."""

import warnings
from collections.abc import Iterable
from pathlib import Path

from numpy.typing import ArrayLike

from safemind.command_filter.labels import read_label
from safemind.command_filter.regions import Region
from safemind.common.errors import UserError
from safemind.perception.footprint import footprints
from safemind.perception.frame import CameraFrame
from safemind.perception.models import DEFAULT_MODEL, Box, Model

_ALWAYS = ("person", "dog", "cat", "car", "truck", "forklift", "bicycle", "motorcycle")
"""An open vocabulary has these, whatever else is asked for."""
_KINDS = {
    **dict.fromkeys(("bear", "elephant", "giraffe", "zebra"), "animal"),
    **dict.fromkeys(("airplane", "boat", "train"), "vehicle"),
    **dict.fromkeys(("fire hydrant", "hot dog", "traffic light", "wine glass"), "obstacle"),
}
"""COCO's names that instructions do not know, or would misread."""
_LEAST_SIZES = {"person": 0.4, "vehicle": 0.4}
_LEAST_SIZE = 0.1
"""Of what is seen of a thing [m]."""
MOST_NAMES = 64


class Detector:
    """It takes about a second for a picture, so keep it off the control loop's process: see `DetectorProcess`."""

    def __init__(self, model: Model) -> None:
        self._model, self._wanted = model, list[str]()

    @classmethod
    def load(cls, model: str | Path | None = None) -> "Detector":
        """A pretrained model, by its name on the Hugging Face hub or as a folder. It needs the `camera` extra."""
        return cls(Model(DEFAULT_MODEL if model is None else str(Path(model).expanduser())))

    def look_for(self, things: Iterable[str]) -> None:
        """Beside people, animals and vehicles. `Shield.named_things` has those of the instructions.

        A model with a fixed vocabulary warns of those that it cannot find.
        """
        wanted = [*dict.fromkeys(name.strip().casefold() for name in ([things] if isinstance(things, str) else things))]
        if len(wanted) > MOST_NAMES:
            raise UserError(f"That is {len(wanted)} things to look for, and the limit is {MOST_NAMES}.")
        self._wanted = wanted
        if blind := self.blind_to():
            warnings.warn(blind, stacklevel=2)

    def blind_to(self) -> str:
        """In words, what it was asked to look for and cannot find. Or nothing."""
        known = {name.casefold() for name in self._model.names} | {"person", "animal", "vehicle", "obstacle"}
        lacking = [name for name in self._wanted if name not in known and read_label(name).things != ("person",)]
        if self._model.is_open or not lacking:
            return ""
        return f"This model was not trained to find {', '.join(lacking)}. Use one with an open vocabulary."

    def regions(self, rgb: ArrayLike, depth: ArrayLike, intrinsics: ArrayLike, camera_pose: ArrayLike) -> list[Region]:
        """`rgb` is (H, W, 3) uint8. `depth` is (H, W), in metres along the optical axis, with 0 or NaN for unknown.

        `intrinsics` is 3 × 3. `camera_pose` is 4 × 4, from the optical frame (x right, y down, z ahead) to the world.
        A thing with no depth fills its bearing, from the nearest that its size allows.
        """
        return [region for _, region in self.find(CameraFrame.checked(rgb, depth, intrinsics, camera_pose))]

    def find(self, frame: CameraFrame) -> list[tuple[Box, Region]]:
        """Internal: each thing's box, and its region."""
        found = []
        for box in self._model.boxes(frame.rgb, [*dict.fromkeys([*_ALWAYS, *self._wanted])]):
            label = self._label(box.name)
            size = min(
                (_LEAST_SIZES.get(thing, _LEAST_SIZE) for thing in read_label(label).things), default=_LEAST_SIZE
            )
            for outline, uncertainty in footprints(frame, box.corners, size):
                found.append((box, Region.polygon(label, outline, confidence=box.confidence, uncertainty=uncertainty)))
        return found

    def _label(self, name: str) -> str:
        """A name that instructions do not know might be of anything, and would get the rules for people too."""
        if name.casefold() in self._wanted:
            return name
        if name in _KINDS:
            return _KINDS[name]
        # Where a model has its own name for people, its other names are not of people.
        is_other = "person" in self._model.names and read_label(name).could_be_anything
        return f"{name} (obstacle)" if is_other else name
