"""The graphs of a bundle, each with its memory, on plain float32 arrays."""

from typing import Any

import numpy as np

from safemind.common.errors import BundleError
from safemind.common.state import span
from safemind.runtime.bundle import COMMAND_FILE, ENCODER_FILE, FILTER_FILE, FILTER_OUTPUTS, Bundle
from safemind.runtime.reasons import explain
from safemind.semantics.command_filter import CommandFilter, Graph
from safemind.semantics.footprint import Footprint
from safemind.shield.settings import Settings
from safemind.shield.trust.causes import JOINT_BARRIERS, SUSPENDED_SETTINGS


class FilterRunner:
    def __init__(self, bundle: Bundle, batch: int, settings: Settings) -> None:
        described = bundle.manifest["filter"]
        if not described:
            raise BundleError("This policy was trained without the safety filter, and its bundle holds none.")
        self._session, self._width = bundle.fast_session(FILTER_FILE, batch), sum(described["state"].values())
        self._takes_goal, self._barriers = (
            bool(described["recovery"]) or "usual" in described["memory"],
            described["barriers"],
        )
        self._no_torque = np.full((batch, 12), np.nan, np.float32) if described.get("takes_torque") else None
        self._layout = described["settings"]
        self._overrides: dict[str, np.ndarray] = {}
        self.configure(settings)
        self.memory = np.zeros((batch, sum(described["memory"].values())), np.float32)
        # The filter's own memory comes first. A graph of format 1 does not describe it, and has no relief.
        parts = {
            name: span(layout, name)
            for layout in (described["memory"], described.get("filter_memory", {}))
            for name in layout
        }
        shifts = ["posture_offsets", *([] if "footing" in settings.without else ["leg_offsets"])]
        self._offsets, self._slowing = [parts[name] for name in shifts if name in parts], parts.get("slowing")
        self._failing, self._hold = parts.get("failing"), parts.get("hold")

    def configure(self, settings: Settings) -> None:
        """New limits take effect at the next step."""
        enforced = settings.enforced(self._barriers)
        self._constants = {"settings": settings.vector(self._layout), "enforced": enforced}
        self._enforced = [name == "torque" or bool(flag) for name, flag in zip(self._barriers, enforced, strict=True)]

    def stand_aside(self, gain_scale: float) -> None:
        """For the next step, enforce only `JOINT_BARRIERS`, with gains scaled by this, and end any takeover."""
        settings = self._constants["settings"].copy()
        for name in self._layout.keys() & SUSPENDED_SETTINGS:
            settings[span(self._layout, name)] = 0
        for name in ("kp", "kd"):
            settings[span(self._layout, name)] *= gain_scale
        on_joints = np.float32([name in JOINT_BARRIERS for name in self._barriers])
        self._overrides = {"settings": settings, "enforced": self._constants["enforced"] * on_joints}
        if self._hold:
            self.memory[:, self._hold] = 0

    @property
    def joint_offsets(self) -> np.ndarray:
        """What the posture and the footing will add to the next targets, (B, 12)."""
        offsets = np.zeros((len(self.memory), 12), np.float32)
        for part in self._offsets:
            offsets += self.memory[:, part]
        return offsets

    @property
    def pace(self) -> np.ndarray:
        """The share of the command that the policy may be given, (B,). It falls while heat or power is short."""
        return 1 - self.memory[:, self._slowing.start] if self._slowing else np.ones(len(self.memory), np.float32)

    @property
    def first_pace(self) -> float:
        """The first robot's `pace`, at a fraction of its cost."""
        return 1 - self.memory.item(0, self._slowing.start) if self._slowing else 1.0

    @property
    def policy_failing(self) -> np.ndarray:
        """Whether the stepper has had to take over again and again, (B,)."""
        return self.memory[:, self._failing.start] > 0 if self._failing else np.zeros(len(self.memory), bool)

    @property
    def first_is_failing(self) -> bool:
        """Likewise the first robot's `policy_failing`."""
        return self.memory.item(0, self._failing.start) > 0 if self._failing else False

    def stage_seconds(self) -> dict[str, float]:
        """Of the last step. onnxruntime runs the graph as a whole, and gives none."""
        return getattr(self._session, "stage_seconds", {})

    def set_velocity_std(self, value: float) -> None:
        self._constants["settings"][-1] = value

    def reset(self) -> None:
        self.memory = np.zeros_like(self.memory)

    def step(
        self, state: np.ndarray, goal: np.ndarray, targets: np.ndarray, torque: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """The values of `FILTER_OUTPUTS`, but for the memory. `goal` is the command, and then the base's ceiling."""
        inputs = {"state": state[:, : self._width], "targets": targets, "memory": self.memory}
        if self._takes_goal:
            inputs["goal"] = goal
        if self._no_torque is not None:
            inputs["torque"] = self._no_torque if torque is None else torque
        outputs = self._session.run(list(FILTER_OUTPUTS), inputs | self._constants | self._overrides)
        self._overrides = {}
        result = dict(zip(FILTER_OUTPUTS.values(), outputs, strict=True))
        self.memory = result.pop("memory")
        return result

    def reason(self, result: dict[str, np.ndarray]) -> str:
        """Why the first robot's targets are not the policy's."""
        return explain(result, self._barriers, self._enforced, self.first_pace, self.first_is_failing)

    def reason_of(self, row: dict[str, np.ndarray], index: int) -> str:
        """Likewise for any robot, from its own row of the result."""
        return explain(row, self._barriers, self._enforced, self.pace[index], self.policy_failing[index])


def command_filter(bundle: Bundle, settings: Settings) -> CommandFilter:
    """For one robot."""

    def graph(name: str, session: Any) -> Graph:
        described = bundle.session(name)
        inputs, outputs = ([item.name for item in items] for items in (described.get_inputs(), described.get_outputs()))
        return lambda *values: session.run(outputs, dict(zip(inputs, values, strict=True)))

    can_crouch = settings.recovery and bool(bundle.manifest["filter"]["recovery"])
    footprint = Footprint(**bundle.manifest["semantics"]["footprint"])
    encoder = None if "encoder" in settings.without else graph(ENCODER_FILE, bundle.session(ENCODER_FILE))
    return CommandFilter(footprint, encoder, graph(COMMAND_FILE, bundle.fast_session(COMMAND_FILE, 1)), can_crouch)
