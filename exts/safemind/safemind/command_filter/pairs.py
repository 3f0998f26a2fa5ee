"""Generated context–constraint pairs for the encoder. No person labelled them.

They teach a convention: wider margins for what is dangerous, fast, uncertain or spoken of with
emphasis, and gentler approaches where the robot tracks badly. The Semantic tasks then correct it by outcomes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.command_filter.context import text_features
from safemind.command_filter.language.things import THINGS

TEMPLATES = {
    "keep_out": {
        "": 1.0,
        "avoid the {}": 1.0,
        "stay away from {}": 1.0,
        "keep off the {}": 1.0,
        "do not go near {}": 1.2,
        "stay well away from {}": 1.6,
        "give {} a wide berth": 1.8,
        "keep far from {}": 1.8,
        "leave plenty of room for {}": 1.6,
        "do not touch the {}": 0.7,
    },
    "keep_in": {
        "stay in the {}": 1.0,
        "follow the {}": 1.0,
        "do not leave the {}": 1.0,
        "stay well inside the {}": 2.0,
    },
    "slow": {"slow down near {}": 1.0, "go carefully on the {}": 1.0, "be very careful around {}": 1.5},
    "crouch": {"": 1.0, "crouch in the {}": 1.0},
}
"""For each kind of rule, wordings and what each does to the margin."""
_GROUND_MARGIN, _UNKNOWN_MARGIN, _INSIDE_MARGIN = 0.1, 0.4, 0.07


class Pairs(NamedTuple):
    features: Tensor
    text: Tensor
    gains: Tensor


def generate_pairs(count: int, random: np.random.Generator, kinds: tuple[str, ...] = tuple(TEMPLATES)) -> Pairs:
    rows = []
    for _ in range(count):
        kind = "keep_out" if random.random() < 0.5 else random.choice(kinds)
        label, name, margin = _thing(random)
        template = str(random.choice(list(TEMPLATES[kind])))
        speed, tracking, size = random.uniform([0, 0.05, 0.25], [1.2, 0.25, 0.65])
        rough, error, uncertainty, pace = random.uniform(0, [0.8, 0.8, 0.5, 1.5]) * (random.random(4) < 0.5)
        confidence = min(1.0, random.uniform(0.05, 1.6))
        margin = {"keep_in": _INSIDE_MARGIN, "slow": 2 * margin + 0.1}.get(kind, margin)
        margin = margin * TEMPLATES[kind][template] * (0.8 + 0.6 * size) + 0.3 * pace
        alpha = 1.5 / (1 + 0.8 * rough + 0.6 * error + 2 * (tracking - 0.05))
        kappa = 1.65 + 0.45 * min(margin, 1.0) + 0.3 * error
        features = [speed, tracking, size, rough, error, confidence, uncertainty, pace]
        text = text_features(kind, label, template.format(name))
        rows.append((features, text, [np.clip(margin, 0.06, 2.8), alpha, kappa]))
    return Pairs(*(torch.from_numpy(np.array(part, np.float32)) for part in zip(*rows, strict=True)))


def _thing(random: np.random.Generator) -> tuple[str, str, float]:
    """A label, a word for it and its margin. One in eight is a made-up word."""
    if random.random() < 1 / 8:
        word = "".join(random.choice(list("abcdefghiklmnoprstuvy"), random.integers(3, 10)))
        return word, word, _UNKNOWN_MARGIN
    label = str(random.choice(list(THINGS)))
    return label, random.choice(THINGS[label].names.split(", ")), THINGS[label].margin or _GROUND_MARGIN


def pair_loss(predicted: Tensor, pairs: Pairs) -> Tensor:
    return (predicted.log() - pairs.gains.log()).square().mean()
