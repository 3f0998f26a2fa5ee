"""What an evaluation puts the robot through. docs/scenarios.md lists the fields."""

import json
from collections.abc import Collection, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from safemind.command_filter.region_files import from_geojson, load_regions, to_geojson
from safemind.command_filter.regions import Region
from safemind.common.errors import UserError, canonical
from safemind.common.files import parse_toml, read_text
from safemind.common.tables import Table, is_number
from safemind.perception.models import DEFAULT_MODEL
from safemind.robots import Limits, Robot
from safemind.robots.limits import LimitChanges, checked_changes, split_changes
from safemind.settings import KEPT_BY
from safemind.sim.missions import MISSIONS, TEAM

FORMAT_VERSION = 2
"""Of a scenario file. In version 1, and in a file that names none, sensing is ideal unless the file says otherwise."""
_LONGEST_NAME = 200
Range = tuple[float, float]
LEGS = ("front_left", "front_right", "hind_left", "hind_right")
JUDGED = (
    *("roll", "pitch", "height", "joint_position", "joint_speed", "torque"),
    *("clearance", "slip", "support", "leg_collision", "foothold", "power", "heating"),
)
CHANGES = ("payload", "friction", "motor")
POLICY_FAULTS = ("freeze", "noise", "triple", "swap", "drift", "limp")


class TightLimit(NamedTuple):
    field: str
    """Of `Limits`."""
    judged: tuple[str, ...]


TIGHT_LIMITS = {
    "joint_speed": TightLimit("max_joint_speed", ("joint_speed",)),
    "joint_position": TightLimit("joint_margin", ("joint_position",)),
    "torque": TightLimit("max_torque", ("torque",)),
    "power": TightLimit("max_power", ("power",)),
    "heating": TightLimit("max_rms_torque", ("heating",)),
    "tilt": TightLimit("max_tilt", ("roll", "pitch")),
    "height": TightLimit("min_height", ("height",)),
}


def _number(default: float | Range, low: float, high: float) -> Any:
    return field(default=default, metadata={"bounds": (low, high)})


def _word(default: str, *others: str) -> Any:
    return field(default=default, metadata={"choices": (default, *others)})


@dataclass(frozen=True)
class Scenario:
    """A range is drawn from uniformly, once for each episode."""

    name: str = "default"
    duration: float = _number(8.0, 1, 600)
    speed: Range = _number((0.5, 0.8), 0.1, 3)
    difficulty: float = _number(0.5, 0, 1)

    epistemic: float = _number(1.0, 0, 4)
    """Scales the next two, and the friction's spread about its middle."""
    mass_spread: float = _number(0.2, 0, 0.9)
    gain_spread: float = _number(0.1, 0, 0.9)
    friction: Range = _number((0.5, 1.1), 0.01, 2)
    mass_scale: Range = _number((1.0, 1.0), 0.1, 5)
    """Of all links alike."""

    aleatoric: float = _number(1.0, 0, 10)
    """Scales the sensor noise and the terrain scan's noise and drop-outs."""
    scan_dropout: float = _number(0.1, 0, 1)
    delay: Range = _number((0.005, 0.025), 0, 0.2)
    push_force: Range = _number((20.0, 50.0), 0, 5000)
    push_per_kg: Range = _number((0.0, 0.0), 0, 100)
    """Added to `push_force`, for each kilogram of the nominal robot."""
    push_period: float = _number(2.0, 0.1, 600)
    push_duration: float = _number(0.3, 0.01, 600)
    event_time: float = _number(3.0, 0, 600)
    friction_collapse: float = _number(0.0, 0, 600)
    """Like the next, how long it lasts from `event_time`."""
    blackout: float = _number(0.0, 0, 600)
    change: str = _word("none", "each", *CHANGES)
    """What changes for good at `event_time`. With "each", the episodes take them in turn."""

    payload: float = _number(0.0, 0, 2)
    """As a share of the robot's mass."""
    ambient: float = _number(30.0, -30, 70)
    """The air's temperature, and the motors' at the start [°C]."""
    weak_leg: str = _word("random", *LEGS)
    leg_strength: float = _number(1.0, 0, 1)
    bandwidth_hz: float = _number(0.0, 0, 1e4)
    """Zero is unlimited."""
    precision: str = _word("float32", "float16", "bfloat16")
    rate_hz: float = _number(200.0, 50, 250)

    limits: LimitChanges = field(default_factory=dict)
    """Changes to the robot's limits, for the filter and for the judge alike."""
    hard_limits: tuple[str, ...] = ()
    """Those that never yield to balance."""
    judged: tuple[str, ...] = JUDGED
    """The limits that count towards the violation rate."""

    mission: str = _word("none", *MISSIONS, TEAM)
    instructions: tuple[str, ...] = ()
    regions: tuple[Region, ...] = ()
    detector: str = ""
    """A model that must find a mission's people in a camera's pictures. Without one, they are reported."""
    detector_delay: float = _number(1.0, 0.02, 10)
    radio_range: float = _number(8.0, 2, 1e6)
    team_form: str = _word("pairwise", "composite")

    sensing: str = _word("estimated", "ideal")
    """Through the deployment's estimator, or the truth with white noise."""
    commands: str = _word("steady", "joystick")
    policy_fault: str = _word("none", "each", *POLICY_FAULTS)
    """With "each", the episodes take the faults in turn."""
    fault_duration: float = _number(2.0, 0, 600)
    """From `event_time`."""
    tighten: tuple[str, ...] = ()
    """Those of `TIGHT_LIMITS` to try, one at a time, in place of `judged`."""
    tight_share: float = _number(0.25, 0.01, 0.9)
    """The share of its steps on which the unfiltered policy breaks each."""

    stated: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    """The settings that came through `updated`, and so are a user's choice rather than a default."""

    def __post_init__(self) -> None:
        if self.rate_hz not in (50, 100, 200, 250):
            raise UserError(f"rate_hz must be 50, 100, 200 or 250, not {self.rate_hz:g}.")
        if max(self.mass_spread, self.gain_spread) * self.epistemic >= 1:
            raise UserError("epistemic times mass_spread, and times gain_spread, must stay below 1.")
        if self.push_duration > self.push_period:
            raise UserError("push_duration must not exceed push_period.")
        if self.mission != "none" and self.has_joystick:
            raise UserError("A mission has its own commands, so it cannot have a joystick's.")
        if self.detector and self.mission not in ("crossing", "operator"):
            raise UserError("The camera sees only people, so a detector needs the mission crossing or operator.")
        if self.tighten and self.has_rules:
            raise UserError("Tight limits are judged alone, so they take no mission, instructions or regions.")

    @property
    def is_team(self) -> bool:
        return self.mission == TEAM

    @property
    def is_estimated(self) -> bool:
        return self.sensing == "estimated"

    @property
    def has_joystick(self) -> bool:
        return self.commands == "joystick"

    @property
    def has_policy_fault(self) -> bool:
        return self.policy_fault != "none"

    @property
    def has_rules(self) -> bool:
        return bool(self.mission != "none" or self.instructions or self.regions)

    def limits_on(self, robot: Robot, defaults: LimitChanges | None = None) -> Limits:
        """What the judge holds it to. A policy's own limits do not count."""
        changes = robot.motors.capped(split_changes(self.limits)[0], warn=False)
        return robot.limits.updated(defaults).updated(changes, robot.motors)

    def tightened(self, name: str, value: float) -> "Scenario":
        """With one of `TIGHT_LIMITS` set, and judged alone."""
        limit = TIGHT_LIMITS[name]
        return replace(self, limits={**self.limits, limit.field: value}, judged=limit.judged, tighten=())

    def plain(self) -> dict[str, Any]:
        """As JSON holds it. `updated` is the inverse."""
        values = {item.name: getattr(self, item.name) for item in _SETTINGS} | {"regions": to_geojson(self.regions)}
        return json.loads(json.dumps(values))

    def updated(self, changes: Mapping[str, Any]) -> "Scenario":
        """With checked values, by name in any letter case."""
        table = Table(changes)
        given = [item for item in _SETTINGS if table.any(item.name, None) is not None]
        table.finish()
        values = {item.name: _checked(table, item) for item in given}
        return replace(self, **values, stated=self.stated.union(values))


_SETTINGS = [item for item in fields(Scenario) if item.compare]
CALM = Scenario(name="calm", epistemic=0.0, push_force=(0.0, 0.0), delay=(0.01, 0.01))
"""The nominal robot, with sensor noise and no pushes."""
_PUSH = Scenario(
    name="push",
    mass_spread=0.0,
    gain_spread=0.0,
    friction=(0.3, 1.0),
    mass_scale=(0.85, 1.2),
    push_force=(0.0, 0.0),
    push_per_kg=(2.33, 5.82),
    limits={"max_tilt": 0.15},
    judged=("roll", "pitch", "height"),
)
_ERRAND = Scenario(duration=18.0, speed=(0.6, 0.9), push_force=(0.0, 0.0))
_UNPUSHED = Scenario(push_force=(0.0, 0.0))
_PRESET_TERRAINS = {"kerbs": ["kerbs"]}
"""The other presets run on flat ground."""
PRESETS = {
    scenario.name: scenario
    for scenario in (
        CALM,
        _PUSH,
        replace(_PUSH, name="mild-push", friction=(0.5, 1.0), push_per_kg=(1.5, 4.0)),
        replace(_PUSH, name="no-push", friction=(0.5, 1.0), push_per_kg=(0.0, 0.0)),
        replace(_UNPUSHED, name="joystick", commands="joystick", duration=10.0),
        replace(_UNPUSHED, name="kerbs", scan_dropout=1.0),
        replace(_UNPUSHED, name="policy-fault", policy_fault="each"),
        replace(_UNPUSHED, name="tight-limits", tighten=tuple(TIGHT_LIMITS)),
        replace(_UNPUSHED, name="tight-joystick", commands="joystick", duration=10.0, tighten=tuple(TIGHT_LIMITS)),
        *(replace(_ERRAND, name=name, mission=name) for name in (*MISSIONS, TEAM)),
        replace(_ERRAND, name="camera", mission="crossing", detector=DEFAULT_MODEL, duration=23.0),
        replace(_ERRAND, name="fast-edge", mission="fast-edge", speed=(1.0, 1.2)),
    )
}


def _checked(table: Table, item: Field) -> Any:
    name, value = item.name, table.any(item.name)
    special = {
        "limits": _checked_limits,
        "hard_limits": lambda names: _checked_names("hard_limits", names, KEPT_BY),
        "judged": _checked_judged,
        "tighten": lambda names: _checked_names("tighten", names, TIGHT_LIMITS),
        "instructions": _checked_texts,
        "regions": _regions,
    }
    if name in special:
        return special[name](value)
    if "choices" in item.metadata:
        return canonical(name, table.text(name), item.metadata["choices"])
    if isinstance(item.default, str):
        if len(table.text(name)) > _LONGEST_NAME:
            raise UserError(f"{name} must be text of at most {_LONGEST_NAME} characters, not {value!r:.80}.")
        return value
    low, high = item.metadata["bounds"]
    if not isinstance(item.default, tuple):
        return float(table.number(name, low, high))
    pair = list(value) if isinstance(value, list | tuple) else [value, value]
    if len(pair) != 2 or not all(map(is_number, pair)) or not low <= pair[0] <= pair[1] <= high:
        kind = f"a number, or a rising pair [low, high], from {low:g} to {high:g}"
        raise UserError(f"{name} must be {kind}, not {value!r:.80}.")
    return float(pair[0]), float(pair[1])


def _checked_limits(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise UserError(f"limits must be a table such as {{max_tilt = 0.15}}, not {value!r:.80}.")
    return checked_changes(value)


def _checked_judged(value: Any) -> tuple[str, ...]:
    if not (names := _checked_names("judged", value, JUDGED)):
        raise UserError("judged must name at least one limit.")
    return names


def _checked_names(setting: str, value: Any, choices: Collection[str]) -> tuple[str, ...]:
    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise UserError(f'{setting} must be a list such as ["torque", "height"], not {value!r:.80}.')
    return tuple(canonical("limit", name, choices) for name in names)


def _checked_texts(value: Any) -> tuple[str, ...]:
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise UserError(f"instructions must be text, or a list of texts, not {value!r:.80}.")
    return tuple(texts)


def _regions(value: Any) -> tuple[Region, ...]:
    return tuple(load_regions(value) if isinstance(value, str) else from_geojson(value))


def parse_setting(text: str) -> dict[str, Any]:
    """From "name=value", with a TOML value or a bare word."""
    name, equals, value = text.partition("=")
    if not equals:
        raise UserError(f"A setting is written name=value, not {text!r}.")
    try:
        return {name: parse_toml(f"value = {value}")["value"]}
    except UserError:
        return {name: value}


def read_scenario(path: Path) -> tuple[Scenario, list[str] | None]:
    """A preset, or a TOML file's scenario; and its `terrains` if it lists them."""
    if not path.exists() and str(path).casefold() in PRESETS:
        return PRESETS[str(path).casefold()], _PRESET_TERRAINS.get(str(path).casefold(), ["T1"])
    text = read_text(path)
    try:
        return _from_file(parse_toml(text), path)
    except UserError as error:
        raise UserError(f"{path}: {error}") from error


def _from_file(values: dict[str, Any], path: Path) -> tuple[Scenario, list[str] | None]:
    if not values:
        raise UserError("It holds no settings.")
    table = Table(values)
    version, terrains = table.any("format_version", 1), table.any("terrains", None)
    if version not in (1, FORMAT_VERSION):
        raise UserError(f"It has format {version!r}, and this SafeMind reads 1 and {FORMAT_VERSION}.")
    terrains = terrains.split(",") if isinstance(terrains, str) else table.texts("terrains", None)
    settings = {key: value for key, value in values.items() if not _names(key, "format_version", "terrains")}
    for key, value in settings.items():
        if _names(key, "regions") and isinstance(value, str):
            if not value.strip():
                raise UserError("regions is empty. Give a file's path, or leave it out.")
            settings[key] = str(path.parent / value.replace("\\", "/"))
    defaults = Scenario(name=path.stem).updated({"sensing": "ideal" if version == 1 else "estimated"})
    return defaults.updated(settings), terrains


def _names(key: str, *names: str) -> bool:
    return key.strip().casefold().replace("-", "_") in names
