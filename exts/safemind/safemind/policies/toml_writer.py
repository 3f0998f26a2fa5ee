"""Writes a policy file's settings as TOML that is easy to read and to edit."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

_WIDTH = 120
_ITEMS_IN_A_ROW = 3
"""Of a list that is too long for one line: a leg's joints."""


def to_toml(settings: Mapping[str, Any], comments: Iterable[str] = ()) -> str:
    lines = [f"# {' '.join(''.join(c if c.isprintable() else ' ' for c in text).split())}" for text in comments]
    lines += [_setting(key, value) for key, value in settings.items() if key != "inputs"]
    for name, table in settings.get("inputs", {}).items():
        lines += ["", f"[inputs.{_key(name)}]", *(_setting(key, value) for key, value in table.items())]
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {toml_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if isinstance(value, float):
        return f"{value + 0.0:.9g}"
    return json.dumps(value, ensure_ascii=False)


def _setting(key: str, value: Any) -> str:
    line = f"{_key(key)} = {toml_value(value)}"
    if len(line) <= _WIDTH or not isinstance(value, list | tuple):
        return line
    step = 1 if key == "observations" else _ITEMS_IN_A_ROW
    rows = [", ".join(map(toml_value, value[start : start + step])) for start in range(0, len(value), step)]
    return "\n".join([f"{_key(key)} = [", *(f"    {row}," for row in rows), "]"])


def _key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else json.dumps(key, ensure_ascii=False)
