"""How a policy is wired: a small TOML file for an imported one, and the same settings in a checkpoint or a bundle."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safemind.common.errors import UserError, canonical
from safemind.common.files import read_toml
from safemind.common.tables import Table
from safemind.policies.terms import INPUT_KEYS, Input, Numbers, Term, read_input, read_ranges
from safemind.robots import robot_spec

FORMAT_VERSION = 1
BY_JOINT = ("default_pose", "action_scale", "kp", "kd")
"""The settings that have one value for each joint."""
_MOST_INPUTS = 8


@dataclass(frozen=True)
class PolicyFile:
    """Everything for each joint is in the policy's order."""

    robot: str
    onnx: Path
    shield: Path | None
    """None for the robot's ready one."""
    rate_hz: float
    joints: tuple[str, ...]
    default_pose: Numbers
    action_scale: Numbers
    action_range: tuple[Numbers, Numbers]
    """The lows and the highs of the raw action."""
    action_filter: float
    """The share of each new action in the filtered one."""
    cadence: bool
    """Whether a thirteenth output sets how fast the gait clocks run."""
    target_range: tuple[Numbers, Numbers]
    kp: Numbers
    kd: Numbers
    inputs: tuple[Input, ...]
    max_observation: float
    output: str | None
    """The action's; None for the first."""
    state: dict[str, str] | None
    """For each recurrent input, the output that gives its next value. None pairs NAME_in with NAME_out."""
    limits: dict[str, Any]
    hard_limits: list[str] | None
    risk: float
    recovery: bool | None
    barriers: list[str] | None
    detours: bool | None

    @property
    def terms(self) -> list[Term]:
        return [term for each in self.inputs for term in each.terms]

    @property
    def scan_points(self) -> tuple[tuple[float, float], ...]:
        return next((term.points for term in self.terms if term.points), ())

    @property
    def supplied(self) -> dict[str, int]:
        """The size of each input that the caller must give, by its name."""
        return {term.name: term.width for term in self.terms if term.source == "supplied"}

    @property
    def observes_limits(self) -> bool:
        return any(term.source == "limits" for term in self.terms)

    @property
    def order(self) -> list[int]:
        """The robot's index of each of the policy's joints."""
        return [robot_spec(self.robot).joint_names.index(joint) for joint in self.joints]

    def in_robot_order(self, values: Numbers) -> Numbers:
        return tuple(values[self.joints.index(joint)] for joint in robot_spec(self.robot).joint_names)


def read_policy_file(path: Path) -> PolicyFile:
    values = read_toml(path, FORMAT_VERSION)
    try:
        return parse_policy_file(values, path)
    except UserError as error:
        raise UserError(f"{path}: {error}") from error


def parse_policy_file(values: Mapping[str, Any], path: Path) -> PolicyFile:
    """From the settings that a file at `path` would hold."""
    table = Table(values)
    spec = robot_spec(table.text("robot"))
    joints = tuple(canonical("joint", name, spec.joint_names) for name in table.texts("joints"))
    if sorted(joints) != sorted(spec.joint_names):
        raise UserError(f"joints must name each of these once: {', '.join(spec.joint_names)}.")
    wiring = PolicyFile(
        robot=spec.name,
        onnx=_beside(path, table.text("onnx", f"{path.stem}.onnx")),
        shield=_beside(path, shield) if (shield := table.text("shield", None)) else None,
        rate_hz=table.number("rate_hz", 1, 1000, 50),
        joints=joints,
        default_pose=table.numbers("default_pose", 12),
        action_scale=table.numbers("action_scale", 12),
        action_range=_action_range(table),
        action_filter=table.number("action_filter", 1e-3, 1, 1),
        cadence=bool(table.flag("cadence", False)),
        target_range=read_ranges(table, "target_range", 12),
        kp=table.numbers("kp", 12),
        kd=table.numbers("kd", 12),
        inputs=_inputs(table),
        max_observation=table.number("max_observation", 1e-3, 1e30, 1e30),
        output=table.text("output", None),
        state=_state(table),
        limits=table.mapping("limits"),
        hard_limits=table.texts("hard_limits", None),
        risk=table.number("risk", 0, 1, 0.05),
        recovery=table.flag("recovery", None),
        barriers=table.texts("barriers", None),
        detours=table.flag("detours", None),
    )
    table.finish()
    if len({term.points for term in wiring.terms if term.points}) > 1:
        raise UserError("Every height_scan must have the same grid.")
    if any(term.width != wiring.supplied[term.name] for term in wiring.terms if term.source == "supplied"):
        raise UserError("Supplied observations of one name must have one size.")
    return wiring


def _beside(path: Path, name: str) -> Path:
    return path.parent / Path(name.replace("\\", "/")).expanduser()


def _action_range(table: Table) -> tuple[Numbers, Numbers]:
    if table.any("action_range", None) is None:
        largest = table.number("max_action", 1e-3, 1e6, 100)
        return (-largest,) * 12, (largest,) * 12
    if table.any("max_action", None) is not None:
        raise UserError("Give max_action or action_range, not both.")
    return read_ranges(table, "action_range", 12)


def _inputs(table: Table) -> tuple[Input, ...]:
    """Each named input takes from the top of the file whatever it leaves out."""
    named = table.mapping("inputs")
    if not named:
        return (read_input(None, table),)
    if len(named) > _MOST_INPUTS:
        raise UserError(f"inputs may name at most {_MOST_INPUTS}.")
    shared, inputs = {key: table.any(key, None) for key in INPUT_KEYS}, []
    for name, values in named.items():
        try:
            own = Table(values)
            inputs.append(read_input(name, Table({key: own.any(key, shared[key]) for key in INPUT_KEYS})))
            own.finish()
        except UserError as error:
            raise UserError(f"In inputs.{name}: {error}") from error
    return tuple(inputs)


def _state(table: Table) -> dict[str, str] | None:
    pairs = table.mapping("state")
    if not all(isinstance(output, str) for output in pairs.values()):
        raise UserError('state must name an output for each recurrent input, as in { h_in = "h_out" }.')
    return pairs or None
