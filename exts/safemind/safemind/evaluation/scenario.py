"""What an evaluation puts the robot through. docs/evaluation.md lists the fields."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from safemind.errors import UserError, canonical, choose
from safemind.files import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

FORMAT_VERSION = 1
Range = tuple[float, float]
LEGS = ("front_left", "front_right", "hind_left", "hind_right")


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

    aleatoric: float = _number(1.0, 0, 10)
    """Scales the sensor noise and the terrain scan's noise and drop-outs."""
    scan_dropout: float = _number(0.1, 0, 1)
    delay: Range = _number((0.005, 0.025), 0, 0.2)
    push_force: Range = _number((20.0, 50.0), 0, 5000)
    push_period: float = _number(2.0, 0.1, 600)
    push_duration: float = _number(0.3, 0.01, 600)

    payload: float = _number(0.0, 0, 2)
    """As a share of the robot's mass."""
    weak_leg: str = _word("random", *LEGS)
    leg_strength: float = _number(1.0, 0, 1)
    bandwidth_hz: float = _number(0.0, 0, 1e4)
    """Zero is unlimited."""
    precision: str = _word("float32", "float16", "bfloat16")
    rate_hz: float = _number(200.0, 50, 250)

    def __post_init__(self) -> None:
        if self.rate_hz not in (50, 100, 200, 250):
            raise UserError(f"rate_hz must be 50, 100, 200 or 250, not {self.rate_hz:g}.")
        if max(self.mass_spread, self.gain_spread) * self.epistemic >= 1:
            raise UserError("epistemic times mass_spread, and times gain_spread, must stay below 1.")
        if self.push_duration > self.push_period:
            raise UserError("push_duration must not exceed push_period.")

    def updated(self, changes: Mapping[str, Any]) -> "Scenario":
        """With checked values, by name in any letter case."""
        known = {item.name: item for item in fields(self)}
        chosen = [(choose("scenario setting", key.replace("-", "_"), known), value) for key, value in changes.items()]
        if len({item.name for item, _ in chosen}) < len(chosen):
            raise UserError("A scenario setting is given twice, in different spellings.")
        return replace(self, **{item.name: _checked(item, value) for item, value in chosen})


CALM = Scenario(name="calm", epistemic=0.0, push_force=(0.0, 0.0), delay=(0.01, 0.01))
"""The nominal robot, with sensor noise and no pushes."""


def _checked(item: Any, value: Any) -> Any:
    if isinstance(item.default, str):
        if not isinstance(value, str) or len(value) > 200:
            raise UserError(f"{item.name} must be text of at most 200 characters, not {value!r:.80}.")
        choices = item.metadata.get("choices")
        return canonical(item.name, value, choices) if choices else value
    low, high = item.metadata["bounds"]
    is_range = isinstance(item.default, tuple)
    pair = list(value) if is_range and isinstance(value, list | tuple) else [value, value]
    numeric = len(pair) == 2 and all(isinstance(x, int | float) and not isinstance(x, bool) for x in pair)
    if not numeric or not low <= pair[0] <= pair[1] <= high:
        kind = "a number, or a rising pair [low, high]," if is_range else "a number"
        raise UserError(f"{item.name} must be {kind} from {low:g} to {high:g}, not {value!r:.80}.")
    return (float(pair[0]), float(pair[1])) if is_range else float(value)


def parse_setting(text: str) -> dict[str, Any]:
    """From "name=value", with a TOML value or a bare word."""
    name, equals, value = text.partition("=")
    if not equals:
        raise UserError(f"A setting is written name=value, not {text!r}.")
    try:
        return {name: tomllib.loads(f"value = {value}")["value"]}
    except tomllib.TOMLDecodeError:
        return {name: value}


def read_scenario(path: Path) -> tuple[Scenario, list[str] | None]:
    """A TOML file's scenario, and its `terrains` if it lists them."""
    try:
        values = tomllib.loads(read_text(path))
        if not values:
            raise UserError("It holds no settings.")
        own = {
            key.casefold(): values.pop(key) for key in list(values) if key.casefold() in ("format_version", "terrains")
        }
        if own.get("format_version", 1) != FORMAT_VERSION:
            raise UserError(f"It has format {own['format_version']!r}, and this SafeMind reads {FORMAT_VERSION}.")
        terrains = own.get("terrains")
        terrains = terrains.split(",") if isinstance(terrains, str) else terrains
        if terrains is not None and not (isinstance(terrains, list) and all(isinstance(t, str) for t in terrains)):
            raise UserError('terrains must be a list such as ["T1", "T2+T5+T9"].')
        return Scenario(name=path.stem).updated(values), terrains
    except (tomllib.TOMLDecodeError, RecursionError, UserError) as error:
        raise UserError(f"{path}: {error}") from error
