"""What the user has changed in a policy file since it was imported. Importing again keeps that."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from safemind.common.files import read_text, read_toml
from safemind.policies.policy_file import FORMAT_VERSION
from safemind.policies.toml_writer import toml_value

ASSUMED = "Assumed: "
_RECORD = "As imported, to tell your edits from it: "
_SHIELDS = ("limits", "hard_limits", "risk", "recovery", "barriers")
"""Settings that no source gives."""
_COMMENT = re.compile(r"""^(?:[^#"'\n]|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')*#+ *(.*)$""", re.M)


class Earlier(NamedTuple):
    """A policy file that is there already."""

    settings: dict[str, Any]
    edited: list[str]
    """The keys that the user set, changed or removed."""
    comments: list[str]
    """The user's own."""
    assumptions: list[str]
    is_as_imported: bool
    """Whether its wiring is known to be as the import left it."""

    def applied_to(self, settings: Mapping[str, Any], overridden: Mapping[str, Any]) -> dict[str, Any]:
        edits = {key: self.settings.get(key) for key in self.edited if key not in overridden}
        return {key: value for key, value in {**settings, **edits}.items() if value is not None}


def record(settings: Mapping[str, Any]) -> str:
    """A comment with a checksum of each setting."""
    return _RECORD + " ".join(f"{key}={_checksum(value)}" for key, value in settings.items() if key not in _SHIELDS)


def read_earlier(path: Path) -> Earlier:
    settings = {key.casefold().replace("-", "_"): value for key, value in read_toml(path, FORMAT_VERSION).items()}
    settings.pop("onnx", None)
    comments = _COMMENT.findall(read_text(path))
    recorded = next((dict(re.findall(r"(\w+)=(\w+)", text)) for text in comments if text.startswith(_RECORD)), None)
    # With no record, an edit of the wiring cannot be told from a change in the source.
    keys = [key for key in dict.fromkeys([*settings, *(recorded or ())]) if recorded or key in _SHIELDS]
    edited = [key for key in keys if (recorded or {}).get(key) != _checksum(settings.get(key))]
    return Earlier(
        settings,
        edited,
        [text for text in comments if not text.startswith(("From ", ASSUMED, _RECORD))],
        [text.removeprefix(ASSUMED) for text in comments if text.startswith(ASSUMED)],
        bool(recorded) and set(edited) <= set(_SHIELDS),
    )


def differs(one: Any, other: Any) -> bool:
    """As they would be written."""
    return _checksum(one) != _checksum(other)


def _checksum(value: Any) -> str:
    return hashlib.sha256(toml_value(value).encode()).hexdigest()[:6]
