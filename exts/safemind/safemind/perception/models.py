"""A pretrained detector from the Hugging Face hub, which finds boxes in a picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safemind.common.errors import UserError

DEFAULT_MODEL = "facebook/detr-resnet-50"
_SIDES = {"shortest_edge": 480, "longest_edge": 800}
"""A fixed-vocabulary model sees the picture at this size, which is quicker than its own."""
_SCORES = {False: (0.5, 1.0), True: (0.08, 0.2)}
"""For a fixed vocabulary and an open one: the least score that counts, and that at which a thing is certain."""
_SAME_BOX = 0.6
"""Two boxes of one name that overlap by this share are of one thing."""


class Box(NamedTuple):
    name: str
    confidence: float
    corners: np.ndarray
    """Left, top, right and bottom [pixels]."""


def model_folder(name: str) -> str:
    """A model that was downloaded once is used as it is. On a robot with no network, asking the hub takes minutes."""
    from huggingface_hub import snapshot_download, try_to_load_from_cache

    if Path(name).is_dir():
        return name
    if isinstance(weights := try_to_load_from_cache(name, "model.safetensors"), str):
        return str(Path(weights).parent)
    return snapshot_download(name, allow_patterns=["*.json", "*.txt", "*.safetensors"])


class Model:
    def __init__(self, name: str) -> None:
        try:
            import transformers
        except ImportError as error:
            raise UserError('The detector needs the camera extra: pip install "safemind[camera]"') from error
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        try:
            config = transformers.AutoConfig.from_pretrained(folder := model_folder(name), trust_remote_code=False)
            self.is_open = type(config) in transformers.MODEL_FOR_ZERO_SHOT_OBJECT_DETECTION_MAPPING
            """Whether it is told what to look for."""
            kind = "AutoModelForZeroShotObjectDetection" if self.is_open else "AutoModelForObjectDetection"
            self._network, report = getattr(transformers, kind).from_pretrained(
                folder, use_safetensors=True, trust_remote_code=False, output_loading_info=True
            )
            if report["missing_keys"]:
                raise ValueError(f"It lacks weights, such as {min(report['missing_keys'])}.")
            self._processor = transformers.AutoProcessor.from_pretrained(folder, trust_remote_code=False)
        except Exception as error:  # the hub's, the files' and the library's share no narrower class
            raise UserError(
                f"The model {name!r} cannot be loaded. Give an object detector with safetensors weights, by its name "
                f"on the Hugging Face hub or as a folder. {str(error).strip():.300}"
            ) from error
        self.names: list[str] = [] if self.is_open else list(config.id2label.values())
        """Its fixed vocabulary."""

    def boxes(self, rgb: np.ndarray, names: Sequence[str]) -> list[Box]:
        """`names` are for an open vocabulary."""
        import torch
        from torchvision.ops import batched_nms

        (least, certain), processor = _SCORES[self.is_open], self._processor
        given = (
            {"text": [[f"a photo of a {name}" for name in names]], "truncation": True}
            if self.is_open
            else {"size": _SIDES}
        )
        finish = (
            processor.post_process_grounded_object_detection
            if self.is_open
            else processor.post_process_object_detection
        )
        with torch.inference_mode():
            outputs = self._network(
                **processor(images=torch.tensor(rgb.transpose(2, 0, 1).copy()), return_tensors="pt", **given)
            )
            (found,) = finish(outputs, threshold=least, target_sizes=[rgb.shape[:2]])
        scores, labels, corners = found["scores"], found["labels"].tolist(), found["boxes"]
        vocabulary = names if self.is_open else self._network.config.id2label
        return [
            Box(vocabulary[labels[index]], min(1.0, float(scores[index]) / certain), corners[index].numpy())
            for index in batched_nms(corners, scores, found["labels"], _SAME_BOX).tolist()
        ]
