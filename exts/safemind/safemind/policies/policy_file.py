"""The small TOML file that says how someone else's ONNX policy is wired. docs/shield.md describes it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from safemind.common.errors import UserError, canonical
from safemind.common.files import read_toml
from safemind.common.tables import Table
from safemind.robots import robot_spec

FORMAT_VERSION = 1
_SIZES = {
    **dict.fromkeys(("base_lin_vel", "base_ang_vel", "projected_gravity", "command"), 3),
    **dict.fromkeys(("joint_pos", "joint_vel", "last_action"), 12),
    **{"foot_contact": 4, "gait_clock": 2, "height_scan": 0},
}
_MOST_POINTS, _LONGEST_HISTORY = 64, 100


@dataclass(frozen=True)
class Term:
    """clip(source − offset) × scale."""

    source: str
    size: int
    scale: tuple[float, ...]
    offset: tuple[float, ...]
    clip: tuple[float, ...]
    frequency: float = 0.0
    points: tuple[tuple[float, float], ...] | None = None
    unknown: float = 0.0
    """The base's height over the ground, for when no height is known."""


@dataclass(frozen=True)
class PolicyFile:
    """The pose and the gains are in the robot's joint order, and `action_scale` in the policy's."""

    robot: str
    onnx: Path
    rate_hz: float
    order: tuple[int, ...]
    """The robot's index of each of the policy's joints."""
    default_pose: tuple[float, ...]
    action_scale: tuple[float, ...]
    max_action: float
    kp: tuple[float, ...]
    kd: tuple[float, ...]
    terms: tuple[Term, ...]
    history: int
    limits: dict[str, float]
    risk: float
    recovery: bool | None
    barriers: list[str] | None

    @property
    def frame_size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def clock_period(self) -> float:
        """Time wraps round at this, to keep its precision [s]."""
        return 1 / (max(term.frequency for term in self.terms) or 1.0)


def read_policy_file(path: Path) -> PolicyFile:
    table = Table(read_toml(path, FORMAT_VERSION))
    try:
        spec = robot_spec(table.text("robot"))
        joints = [canonical("joint", name, spec.joint_names) for name in table.texts("joints")]
        if sorted(joints) != sorted(spec.joint_names):
            raise UserError(f"joints must name each of these once: {', '.join(spec.joint_names)}.")

        def by_joint(name: str) -> tuple[float, ...]:
            values = table.numbers(name, 12)
            return tuple(values[joints.index(joint)] for joint in spec.joint_names)

        terms = tuple(_term(entry) for entry in table.items("observations"))
        for source in ("height_scan", "gait_clock"):
            if sum(term.source == source for term in terms) > 1:
                raise UserError(f"There may be only one {source}.")
        wiring = PolicyFile(
            robot=spec.name,
            onnx=path.parent / Path(table.text("onnx", f"{path.stem}.onnx").replace("\\", "/")).expanduser(),
            rate_hz=table.number("rate_hz", 1, 1000, 50),
            order=tuple(map(spec.joint_names.index, joints)),
            default_pose=by_joint("default_pose"),
            action_scale=table.numbers("action_scale", 12),
            max_action=table.number("max_action", 1e-3, 1e6, 100),
            kp=by_joint("kp"),
            kd=by_joint("kd"),
            terms=terms,
            history=table.whole("history", 1, _LONGEST_HISTORY, 1),
            limits=table.mapping("limits"),
            risk=table.number("risk", 0, 1, 0.05),
            recovery=table.flag("recovery", None),
            barriers=table.texts("barriers", None),
        )
        table.finish()
    except UserError as error:
        raise UserError(f"{path}: {error}") from error
    return wiring


def _term(entry: Any) -> Term:
    table = Table({"source": entry} if isinstance(entry, str) else entry)
    source = canonical("observation", table.text("source"), _SIZES)
    details: dict[str, Any] = {}
    if source == "gait_clock":
        details["frequency"] = table.number("frequency", 0.01, 100)
    elif source == "height_scan":
        x, y = _axis(table, "x"), _axis(table, "y")
        by_rows = canonical("fastest axis", table.text("fastest", "y"), ("x", "y")) == "y"
        details["points"] = tuple([(a, b) for a in x for b in y] if by_rows else [(a, b) for b in y for a in x])
        details["unknown"] = table.number("unknown", 0, 10)
    size = len(details.get("points", ())) or _SIZES[source]
    clip = table.numbers("clip", 2, (-math.inf, math.inf))
    if clip[0] >= clip[1]:
        raise UserError(f"The clip of {source} must be a rising pair, not {list(clip)}.")
    term = Term(source, size, table.numbers("scale", size, 1), table.numbers("offset", size, 0), clip, **details)
    table.finish()
    return term


def _axis(table: Table, name: str) -> list[float]:
    first, last, count = table.numbers(name, 3)
    if count != int(count) or not 1 <= count <= _MOST_POINTS:
        raise UserError(f"{name} must be [first, last, count], with a whole count from 1 to {_MOST_POINTS}.")
    return np.linspace(first, last, int(count)).tolist()
