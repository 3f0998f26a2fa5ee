"""Each duty's margin, alpha and kappa, from the encoder."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from safemind.semantics.context import NO_PATCH, text_features
from safemind.semantics.scene import Scene
from safemind.semantics.view import CENTRE, View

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
    def __init__(self, encoder: Graph | None) -> None:
        self._encoder = encoder
        self._scene: Scene | None = None
        self._indices, self._encoding, self._age = np.zeros(0, int), np.zeros((0, 3)), 0.0

    def pass_time(self, seconds: float) -> None:
        self._age += seconds

    def __call__(self, scene: Scene, view: View, own_features: Callable[[], list[float]]) -> Gains:
        """`own_features` gives the robot's and the terrain's part of `FEATURES`."""
        if self._encoder is None or not len(view.duties):
            self._encoding = np.tile([PLAIN_MARGIN, PLAIN_ALPHA, PLAIN_KAPPA], (len(view.duties), 1))
            self._scene = None
        elif self._age >= _PERIOD or scene is not self._scene or not np.array_equal(view.duty_indices, self._indices):
            self._encoding = self._encode(self._encoder, scene, view, own_features())
            self._scene, self._indices, self._age = scene, view.duty_indices, 0.0
        margin, alpha, kappa = self._encoding.T
        # The network chooses a margin only where the user gave none.
        return Gains(np.where(np.isnan(view.duties["distance"]), margin, view.duties["distance"]), alpha, kappa)

    @staticmethod
    def _encode(encoder: Graph, scene: Scene, view: View, own: list[float]) -> np.ndarray:
        """In a crowd, only the nearest go through the network. The others get a generous guess."""
        order = np.argsort(view.distances[CENTRE, view.duties["region"]] - view.duties["guess"])
        _, firsts, profile_of = np.unique(view.duties["profile"][order], return_index=True, return_inverse=True)
        chosen = np.argsort(firsts)[:_MOST_ENCODED]
        duties = [scene.duties[index] for index in view.duty_indices[order[firsts[chosen]]].tolist()]
        regions = [duty.region for duty in duties]
        features = [[*own, region.confidence, region.uncertainty, np.hypot(*region.velocity)] for region in regions]
        patches = [NO_PATCH if region.appearance is None else region.appearance for region in regions]
        texts = [_text_features(duty.rule.kind, duty.thing, duty.rule.words) for duty in duties]
        (encoded,) = encoder(np.array(features, np.float32), np.array(patches), np.array(texts))

        by_profile = np.empty((len(firsts), 3))
        margin, alpha, kappa = by_profile.T
        _, alphas, kappas = encoded.T
        margin[:], alpha[:], kappa[:] = view.duties["guess"][order[firsts]], alphas.min(), kappas.max()
        by_profile[chosen] = encoded
        return by_profile[profile_of[np.argsort(order)]]
