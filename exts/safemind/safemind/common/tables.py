"""Checked values from a table that a user wrote. Keys may be in any letter case."""

import math
from collections.abc import Mapping
from typing import Any

from safemind.common.errors import UserError

_REQUIRED: Any = object()


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf


class Table:
    def __init__(self, values: Any) -> None:
        if not isinstance(values, Mapping):
            raise UserError(f"Expected a table of named values, not {values!r:.80}.")
        self._values = {str(key).strip().casefold().replace("-", "_"): value for key, value in values.items()}
        if len(self._values) < len(values):
            raise UserError("A setting is given twice, in different spellings.")
        self._asked: list[str] = []

    def _get(self, name: str, default: Any, valid: Any, kind: str) -> Any:
        self._asked.append(name)
        value = self._values.get(name)
        if value is None and default is _REQUIRED:
            raise UserError(f"{name} is missing. It must be {kind}.")
        if value is not None and not valid(value):
            raise UserError(f"{name} must be {kind}, not {value!r:.80}.")
        return default if value is None else value

    def any(self, name: str, default: Any = _REQUIRED) -> Any:
        return self._get(name, default, lambda _: True, "given")

    def text(self, name: str, default: Any = _REQUIRED) -> str:
        return self._get(name, default, lambda value: isinstance(value, str), "text")

    def texts(self, name: str, default: Any = _REQUIRED) -> list[str]:
        def valid(value: Any) -> bool:
            return isinstance(value, list) and all(isinstance(item, str) for item in value)

        return self._get(name, default, valid, "a list of names")

    def flag(self, name: str, default: bool | None) -> bool | None:
        return self._get(name, default, lambda value: isinstance(value, bool), "true or false")

    def number(self, name: str, low: float, high: float, default: Any = _REQUIRED) -> float:
        kind = f"a number from {low:g} to {high:g}"
        return self._get(name, default, lambda value: is_number(value) and low <= value <= high, kind)

    def whole(self, name: str, low: int, high: int, default: Any = _REQUIRED) -> int:
        kind = f"a whole number from {low} to {high}"
        return self._get(name, default, lambda value: type(value) is int and low <= value <= high, kind)

    def numbers(self, name: str, size: int, default: Any = _REQUIRED) -> tuple[float, ...]:
        """One number stands for `size` equal ones."""

        def valid(value: Any) -> bool:
            return is_number(value) or (isinstance(value, list) and len(value) == size and all(map(is_number, value)))

        value = self._get(name, default, valid, f"one number or a list of {size}")
        return tuple(map(float, value)) if isinstance(value, list | tuple) else (float(value),) * size

    def items(self, name: str) -> list[Any]:
        return self._get(name, _REQUIRED, lambda value: isinstance(value, list) and value, "a list that is not empty")

    def mapping(self, name: str) -> dict[str, Any]:
        return dict(self._get(name, {}, lambda value: isinstance(value, Mapping), "a table"))

    def finish(self) -> None:
        """Refuse what was never asked for, which is usually a misspelling."""
        unknown = [name for name in self._values if name not in self._asked]
        if unknown:
            raise UserError(f"Unknown setting {unknown[0]!r}. Choose from: {', '.join(dict.fromkeys(self._asked))}.")
