"""What a file of regions holds and SafeMind does not use. None of it is dropped without a word."""

import difflib
import warnings
from collections.abc import Collection, Iterable

from safemind.common.errors import UserError

_ALIKE = 0.8
_MOST_SHOWN = 8


class Leftovers:
    """Gathers remarks, so that a file gives one warning."""

    def __init__(self) -> None:
        self._remarks: dict[str, None] = {}
        self._keys: dict[str, None] = {}

    def remark(self, text: str) -> None:
        self._remarks[text] = None

    def keys(self, given: Iterable[str], used: Collection[str]) -> None:
        """A key that looks like a misspelling of a missing one is refused."""
        names = [key.strip().casefold().replace("-", "_") for key in given]
        for name in (name for name in names if name not in used and name not in self._keys):
            for meant in difflib.get_close_matches(name[:40], [key for key in used if key not in names], 1, _ALIKE):
                raise UserError(f"Unknown setting {name!r}. Did you mean {meant!r}? If not, rename or remove it.")
            self._keys[name] = None

    def warn(self, source: object) -> None:
        remarks = _some(list(self._remarks), " ")
        unused = f"These have no effect: {_some([f'{key!r:.40}' for key in self._keys], ', ')}." if self._keys else ""
        if remarks or unused:
            warnings.warn(f"{source}: {remarks} {unused}".replace("  ", " ").strip(), stacklevel=3)


def _some(items: list[str], separator: str) -> str:
    more = [f"and {len(items) - _MOST_SHOWN:,} more"] if len(items) > _MOST_SHOWN else []
    return separator.join(items[:_MOST_SHOWN] + more)
