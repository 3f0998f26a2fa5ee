"""Runs the input checks of `safemind.shield.trust` for one robot."""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safemind.common.state import BODY_SIZE, TERRAIN_HEIGHTS
from safemind.policies.network import open_session
from safemind.runtime.bundle import Bundle
from safemind.shield.settings import Settings
from safemind.shield.trust.causes import CAUSES, INPUTS, OUTPUTS, SETTINGS

GRAPH = Path(__file__).with_suffix(".onnx")


class Checked(NamedTuple):
    state: np.ndarray
    """Packed, with doubted signals replaced."""
    doubts: dict[str, str]
    """The cause, by signal."""
    gain_scale: float
    """The actuators' gains over those told. It is 1 unless they are doubted."""

    @property
    def stands_aside(self) -> bool:
        return self.doubts.get("response") == CAUSES["response"]["aside"]

    @property
    def uses_odometry(self) -> bool:
        return self.doubts.get("response") == CAUSES["response"]["odometry"]


def settings_vector(manifest: Mapping[str, Any], settings: Settings) -> np.ndarray:
    """The graph's `settings`."""
    values = manifest["body"] | settings.fields() | {"acts": manifest["filter"].get("acts_on_doubts", False)}
    return np.concatenate([np.ravel(values[name]) for name in SETTINGS], dtype=np.float32)


@functools.cache
def _session(compiled: bool) -> Any:
    from safemind.compile.native.session import NativeSession

    return NativeSession(GRAPH.read_bytes()) if compiled else open_session(GRAPH.read_bytes(), str(GRAPH), 1)


class InputChecker:
    """Joints and feet are in the bundle's order."""

    def __init__(self, bundle: Bundle, settings: Settings) -> None:
        self._session, self._settings = _session(bundle.compiled), settings_vector(bundle.manifest, settings)
        layout = json.loads(_session(False).get_modelmeta().custom_metadata_map["safemind"])["memory"]
        self.memory = np.zeros((1, sum(layout.values())), np.float32)

    def reset(self) -> None:
        self.memory = np.zeros_like(self.memory)

    def __call__(self, packed: np.ndarray, targets: np.ndarray, sent: np.ndarray) -> Checked:
        """Call it at every tick, with the policy's targets and the last that were sent."""
        lowest = np.fmin.reduce(packed[TERRAIN_HEIGHTS], initial=np.nan, keepdims=True)
        given = packed[None, :BODY_SIZE], lowest[None], targets[None], sent[None], self.memory, self._settings
        state, causes, figures, self.memory = self._session.run(list(OUTPUTS), dict(zip(INPUTS, given, strict=True)))
        checked = np.concatenate([state[0], packed[TERRAIN_HEIGHTS]])
        if not causes.any():
            return Checked(checked, {}, 1.0)
        figure = dict(zip(CAUSES, figures[0].tolist(), strict=True))
        doubts = {
            signal: list(CAUSES[signal].values())[int(cause) - 1].format(round(figure[signal]))
            for signal, cause in zip(CAUSES, causes[0].tolist(), strict=True)
            if cause
        }
        if "terrain_heights" in doubts:
            checked[TERRAIN_HEIGHTS] = np.nan
        return Checked(checked, doubts, figure["gains"] / 100 if "gains" in doubts else 1.0)
