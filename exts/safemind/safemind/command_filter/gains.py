"""Each duty's margin, alpha and kappa, from the encoder."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from safemind.command_filter.context import text_features
from safemind.command_filter.scene import Scene
from safemind.command_filter.view import CENTRE, View

Graph = Callable[..., Sequence[np.ndarray]]
_PERIOD = 0.2
"""The encoder runs this often, and whenever the duties change [s]."""
_MOST_ENCODED = 12
_text_features = functools.lru_cache(1024)(text_features)


class Gains(NamedTuple):
    margin: np.ndarray
    """[m]"""
    alpha: np.ndarray
    """[1/s]"""
    kappa: np.ndarray


PLAIN_MARGIN, PLAIN_ALPHA, PLAIN_KAPPA = 0.0, 1.0, 1.65
"""For what has no region, such as the team, and for everything if there is no encoder."""


class GainCache:
    """In a crowd, only the nearest duties go through the network. The others get a generous guess."""

    def __init__(self, encoder: Graph | None) -> None:
        self._encoder = encoder
        self._scene: Scene | None = None
        self._indices, self._age = np.zeros(0, int), 0.0
        self._profiles, self._encoded = np.zeros(0, int), np.zeros((0, 3))
        self._gains = Gains(*self._encoded.T)

    def pass_time(self, seconds: float) -> None:
        self._age += seconds

    def __call__(self, scene: Scene, view: View, own_features: Callable[[], list[float]]) -> Gains:
        """`own_features` gives the robot's and the terrain's part of `FEATURES`."""
        duties, is_due = view.duties, self._age >= _PERIOD or scene is not self._scene
        if not is_due and np.array_equal(view.duty_indices, self._indices):
            return self._gains
        if self._encoder is None or not len(duties):
            margin, alpha, kappa = (np.full(len(duties), gain) for gain in (PLAIN_MARGIN, PLAIN_ALPHA, PLAIN_KAPPA))
        else:
            # A crowd changes at its rim all the time, where a guess will do until the next period.
            if is_due or min(len(duties), len(self._indices)) <= _MOST_ENCODED:
                self._encode(self._encoder, scene, view, own_features())
            places = self._profiles.searchsorted(duties["profile"])
            found = np.minimum(places, len(self._profiles) - 1)
            (margin, alpha, kappa), guessed = self._encoded[found].T, self._profiles[found] != duties["profile"]
            _, alphas, kappas = self._encoded.T
            margin[guessed], alpha[guessed], kappa[guessed] = duties["guess"][guessed], alphas.min(), kappas.max()
        self._scene, self._indices = scene, view.duty_indices
        # The network chooses a margin only where the user gave none.
        self._gains = Gains(np.where(np.isnan(duties["distance"]), margin, duties["distance"]), alpha, kappa)
        return self._gains

    def _encode(self, encoder: Graph, scene: Scene, view: View, own: list[float]) -> None:
        order = (view.distances[CENTRE, view.duties["region"]] - view.duties["guess"]).argsort()
        indices = dict(zip(view.duties["profile"][order].tolist(), view.duty_indices[order].tolist(), strict=True))
        profiles = sorted(list(indices)[:_MOST_ENCODED])
        duties = [scene.duties[indices[profile]] for profile in profiles]
        regions = [duty.region for duty in duties]
        features = [[*own, region.confidence, region.uncertainty, math.hypot(*region.velocity)] for region in regions]
        texts = [_text_features(duty.rule.kind, duty.thing, duty.rule.words) for duty in duties]
        (encoded,) = encoder(np.array(features, np.float32), np.array(texts))
        self._profiles, self._encoded, self._age = np.array(profiles), encoded.astype(float), 0.0
