"""The shield's graphs, each with its memory, on float32 arrays with a row for each robot."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safemind.command_filter.filter import CommandFilter, Graph
from safemind.command_filter.footprint import Footprint
from safemind.common.errors import BundleError
from safemind.common.state import BODY_SIZE, TERRAIN_HEIGHTS, span
from safemind.control.checks import causes
from safemind.migrations import NO_PICTURE, keeps_its_targets
from safemind.policies.network import open_session
from safemind.runtime.bundle import COMMAND_FILE, ENCODER_FILE, FILTER_FILE, FILTER_OUTPUTS, Bundle
from safemind.settings import KEPT_BY, MOTOR_LIMITS, Settings, default_power

CHECKS_GRAPH = Path(__file__).with_name("input_checks.onnx")
Robots = slice | np.ndarray
"""An index into the batch."""


class Checked(NamedTuple):
    """The input checks' result."""

    state: np.ndarray
    """Packed, with doubted signals replaced."""
    causes: np.ndarray
    """For each signal of `CAUSES`, its cause's place from 1, or 0 if it is trusted."""
    figures: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """The bounds on the targets that spare the joints' stops [rad]."""

    def responding(self, how: str) -> list[int]:
        """The robots whose response is this."""
        code = causes.code("response", how)
        return [robot for robot, own in enumerate(self.causes[:, causes.COLUMN["response"]].tolist()) if own == code]


def check_settings(manifest: Mapping[str, Any], settings: Settings) -> np.ndarray:
    """The input checks' `settings`."""
    values = manifest["body"] | settings.fields() | {"acts": not keeps_its_targets(manifest)}
    return np.concatenate([np.ravel(values[name]) for name in causes.SETTINGS], dtype=np.float32)


@functools.cache
def checks_session(compiled: bool, robots: int) -> Any:
    from safemind.compile.native.session import NativeSession

    graph = CHECKS_GRAPH.read_bytes()
    return NativeSession(graph) if compiled else open_session(graph, str(CHECKS_GRAPH), robots)


class CheckRunner:
    def __init__(self, bundle: Bundle, robots: int, settings: Settings) -> None:
        self._session = checks_session(bundle.compiled, robots)
        self._settings = check_settings(bundle.manifest, settings)
        self.memory = np.zeros((robots, causes.MEMORY_SIZE), np.float32)

    def step(self, state: np.ndarray, targets: np.ndarray, sent: np.ndarray, max_torque: np.ndarray) -> Checked:
        """`targets` are the policy's, and `sent` the last that went to the actuators."""
        heights = state[:, TERRAIN_HEIGHTS]
        lowest = np.fmin.reduce(heights, axis=1, initial=np.nan, keepdims=True)
        limits = max_torque if max_torque.shape == sent.shape else max_torque.repeat(12, 1)
        given = state[:, :BODY_SIZE], lowest, targets, sent, limits, self.memory, self._settings
        body, *results, self.memory = self._session.run(causes.OUTPUTS, dict(zip(causes.INPUTS, given, strict=True)))
        if np.count_nonzero(is_doubted := results[0][:, causes.COLUMN["terrain_heights"], None]):
            heights = np.where(is_doubted, np.nan, heights)
        return Checked(np.concatenate([body, heights], axis=1), *results)


class FilterRunner:
    def __init__(self, bundle: Bundle, robots: int, settings: Settings) -> None:
        if not (described := bundle.manifest["filter"]):
            raise BundleError("This policy was trained without the safety filter, and its bundle holds none.")
        self._bundle, self._width, self.barriers = bundle, sum(described["state"].values()), described["barriers"]
        self._session = functools.cache(functools.partial(bundle.fast_session, FILTER_FILE))
        self._inputs = [port.name for port in self._session(robots).get_inputs()]
        self._outputs = [port.name for port in self._session(robots).get_outputs() if port.name in FILTER_OUTPUTS]
        self.joint_names, self.joint_barriers = bundle.manifest["joint_names"], described["joint_barriers"]
        self.columns = {name: span(described["settings"], name) for name in described["settings"]}
        self.settings = np.zeros((robots, sum(described["settings"].values())), np.float32)
        self.enforced = np.zeros((robots, len(self.barriers)), np.float32)
        self.configure(settings)
        self.memory = np.zeros((robots, sum(described["memory"].values())), np.float32)
        self._parts, self._absent = bundle.memory_columns(settings), np.zeros((robots, 1), np.float32)

    def configure(self, settings: Settings, robots: Robots = slice(None)) -> None:
        self.settings[robots] = self._bundle.settings_vector(settings)
        self.enforced[robots] = settings.enforced(self.barriers)
        at_default = (settings.limits.max_power or np.inf) >= default_power(self._bundle.manifest["body"]["mass"])
        hard = [*settings.hard_limits, *["max_power"] * at_default]
        self.yielding = [name for limit in MOTOR_LIMITS if limit not in hard for name in KEPT_BY[limit]]
        """The barriers that may yield to balance."""

    def remembered(self, name: str) -> np.ndarray:
        """A part of the memory, or zeros, (B, 1), if this graph has none of that name."""
        return self.memory[:, self._parts[name]] if name in self._parts else self._absent

    def stage_seconds(self) -> dict[str, float]:
        """Of the last step. onnxruntime runs the graph as a whole, and gives none."""
        return getattr(self._session(1), "stage_seconds", {})

    def step(
        self,
        state: np.ndarray,
        goal: np.ndarray,
        targets: np.ndarray,
        settings: np.ndarray,
        torque: np.ndarray,
        temperature: np.ndarray,
    ) -> dict[str, np.ndarray]:
        """The values of `FILTER_OUTPUTS`, but for the memory. The graph takes one row of settings at a time."""
        given = {
            "state": state[:, : self._width],
            "goal": goal,
            "targets": targets,
            "torque": torque,
            "temperature": temperature,
        }
        given = {name: values for name, values in given.items() if name in self._inputs} | {"memory": self.memory}

        def run(inputs: dict[str, np.ndarray], first: int) -> list[np.ndarray]:
            shared = {"settings": settings[first], "enforced": self.enforced[first]}
            return self._session(len(inputs["state"])).run(self._outputs, inputs | shared)

        if len(state) == 1 or ((settings == settings[0]).all() and (self.enforced == self.enforced[0]).all()):
            outputs = run(given, 0)
        else:
            each = [run({name: values[k : k + 1] for name, values in given.items()}, k) for k in range(len(state))]
            outputs = [*map(np.concatenate, zip(*each, strict=True))]
        result = dict(zip(map(FILTER_OUTPUTS.__getitem__, self._outputs), outputs, strict=True))
        self.memory = result.pop("memory")
        return result


def command_filter(bundle: Bundle, settings: Settings) -> CommandFilter:
    """For one robot."""

    def graph(session: Any) -> Graph:
        inputs, outputs = ([port.name for port in ports] for ports in (session.get_inputs(), session.get_outputs()))
        if "patch" in inputs:
            return lambda features, text: session.run(
                outputs, {"features": features, "patch": np.tile(NO_PICTURE, (len(text), 1, 1, 1)), "text": text}
            )
        return lambda *values: session.run(outputs, dict(zip(inputs, values, strict=True)))

    can_crouch = settings.recovery and bool(bundle.manifest["filter"]["recovery"])
    footprint = Footprint(**bundle.manifest["semantics"]["footprint"])
    encoder = None if "encoder" in settings.without else graph(bundle.session(ENCODER_FILE))
    commands = CommandFilter(footprint, encoder, graph(bundle.fast_session(COMMAND_FILE, 1)), can_crouch)
    commands.detours = settings.detours
    return commands
