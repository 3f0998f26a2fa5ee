"""The observations that a policy file can name, and how the terms of one input are laid out over time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from safemind.common.errors import UserError, canonical
from safemind.common.tables import Table, is_number
from safemind.walking.observed_limits import GAIT_LIMITS, OBSERVED_SIZE

SIZES = {
    **dict.fromkeys(("base_lin_vel", "base_ang_vel", "projected_gravity", "roll_pitch_yaw", "command"), 3),
    **dict.fromkeys(("joint_pos", "joint_vel", "last_action", "action_before_last"), 12),
    "foot_contact": 4,
    **dict.fromkeys(("gait_clock", "height_scan", "terrain_scan", "limits", "constant", "supplied"), 0),
}
"""Zero where the term's own settings decide."""
LONGEST_HISTORY = 100
_MOST_POINTS = 64
"""Along each axis of a height scan."""
_MOST_TERMS = 100
_MOST_ENTRIES = 4096
"""Of a list of constants, phases, points or picked entries."""

Numbers = tuple[float, ...]


@dataclass(frozen=True)
class Term:
    """clip(source[pick] − offset, low, high) × scale, at each of `ages`."""

    source: str
    pick: tuple[int, ...]
    scale: Numbers
    offset: Numbers
    low: Numbers
    high: Numbers
    ages: tuple[int, ...]
    """How many of the policy's steps ago each frame was taken, in the order in which the network wants them."""
    frequency: float = 0.0
    phases: Numbers = ()
    """In cycles."""
    still_below: float = 0.0
    """A gait clock reads zero while the command's norm is under this."""
    points: tuple[tuple[float, float], ...] = ()
    height: float = 0.0
    """Of the base over the ground: a height scan's when no point is known, and a terrain scan's zero."""
    reach: float | None = None
    values: Numbers = ()
    """A constant's, the usual peaks that limits are set against, or the point at which the base's velocity is taken."""
    name: str = ""
    width: int = 0
    """Those two are of what the caller supplies."""

    @property
    def size(self) -> int:
        return len(self.pick)


@dataclass(frozen=True)
class Input:
    """One of a network's vectors of observations."""

    name: str | None
    """None for the only one."""
    terms: tuple[Term, ...]
    by_term: bool
    """Whether each term's frames lie together, rather than each frame's terms."""
    starts_at_zero: bool
    """Whether the frames from before the first step are zeros, rather than copies of the first."""

    @property
    def frame_size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def depth(self) -> int:
        """How many earlier frames must be kept."""
        return max(max(term.ages) for term in self.terms)

    @property
    def size(self) -> int:
        return sum(term.size * len(term.ages) for term in self.terms)

    def gather(self) -> np.ndarray:
        """Where each entry lies in the frames of ages 0 to `depth`, laid end to end."""
        starts = np.cumsum([0, *(term.size for term in self.terms)])
        blocks = [
            [age * self.frame_size + start + np.arange(term.size) for age in term.ages]
            for term, start in zip(self.terms, starts, strict=False)
        ]
        groups = blocks if self.by_term else zip(*blocks, strict=True)
        return np.concatenate([block for group in groups for block in group])


INPUT_KEYS = ("observations", "history", "history_order", "history_layout", "history_start")


def read_input(name: str | None, table: Table) -> Input:
    """From the `INPUT_KEYS` of a table."""
    entries = table.items("observations")
    if len(entries) > _MOST_TERMS:
        raise UserError(f"observations may have at most {_MOST_TERMS} terms.")
    history = table.any("history", 1)
    order = _word(table, "history_order", "oldest_first", "newest_first")
    terms = tuple(_term(entry, history, newest_first=order == "newest_first") for entry in entries)
    by_term = _word(table, "history_layout", "frames", "terms") == "terms"
    if not by_term and len({term.ages for term in terms}) > 1:
        raise UserError('Terms whose history differs need history_layout = "terms".')
    return Input(name, terms, by_term, _word(table, "history_start", "repeat", "zeros") == "zeros")


def read_ranges(table: Table, name: str, size: int) -> tuple[Numbers, Numbers]:
    """The lows and the highs of one [low, high] pair, or of a list of `size` pairs. By default they are infinite."""
    given = table.any(name, None)
    if given is None:
        return (-math.inf,) * size, (math.inf,) * size
    pairs = [given] * size if _is_pair(given) else given
    if not isinstance(pairs, list) or len(pairs) != size or not all(map(_is_pair, pairs)):
        raise UserError(f"{name} must be a rising pair [low, high], or a list of {size} such, not {given!r:.80}.")
    return tuple(float(low) for low, _ in pairs), tuple(float(high) for _, high in pairs)


def _is_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2 and all(map(is_number, value)) and value[0] <= value[1]


def _word(table: Table, name: str, default: str, other: str) -> str:
    return canonical(name, table.text(name, default).replace("-", "_"), (default, other))


def _term(entry: Any, history: Any, newest_first: bool) -> Term:
    table = Table({"source": entry} if isinstance(entry, str) else entry)
    source = canonical("observation", table.text("source"), SIZES)
    try:
        whole_size, details = _details(source, table)
        pick = table.any("pick", list(range(whole_size)))
        if not _is_index_list(pick, whole_size):
            raise UserError(f"pick must be a list of whole numbers from 0 to {whole_size - 1}, not {pick!r:.80}.")
        size = len(pick)
        scale, offset = table.numbers("scale", size, 1), table.numbers("offset", size, 0)
        ages = _ages(table.any("history", history), newest_first)
        term = Term(source, tuple(pick), scale, offset, *read_ranges(table, "clip", size), ages, **details)
        table.finish()
    except UserError as error:
        raise UserError(f"In the observation {source}: {error}") from error
    return term


def _details(source: str, table: Table) -> tuple[int, dict[str, Any]]:
    """The source's size, and the fields of `Term` that only it has."""
    if source == "gait_clock":
        phases = _number_list(table, "phases", [0])
        frequency, still_below = table.number("frequency", 0.01, 100), table.number("still_below", 0, 10, 0)
        return 2 * len(phases), {"frequency": frequency, "phases": phases, "still_below": still_below}
    if source == "height_scan":
        return len(points := _points(table)), {"points": points, "height": table.number("unknown", 0, 10)}
    if source == "terrain_scan":
        details = {"height": table.number("height", 0.01, 10), "reach": table.number("reach", 0.01, 1e3, None)}
        return len(points := _points(table)) + 1, {"points": points, **details}
    if source == "limits":
        if min(usual := table.numbers("usual", len(GAIT_LIMITS))) <= 0:
            raise UserError("usual must be positive.")
        return OBSERVED_SIZE, {"values": usual}
    if source == "supplied":
        return (width := table.whole("size", 1, _MOST_ENTRIES)), {"name": table.text("name"), "width": width}
    if source == "base_lin_vel" and table.any("point", None) is not None:
        return 3, {"values": table.numbers("point", 3)}
    if source == "constant":
        values = _number_list(table, "values", None)
        return len(values), {"values": values}
    return SIZES[source], {}


def _ages(history: Any, newest_first: bool) -> tuple[int, ...]:
    if type(history) is int and 1 <= history <= LONGEST_HISTORY:
        return tuple(range(history) if newest_first else reversed(range(history)))
    if not _is_index_list(history, LONGEST_HISTORY):
        raise UserError(
            f"history must be a whole number from 1 to {LONGEST_HISTORY}, or a list of ages from 0 to "
            f"{LONGEST_HISTORY - 1}, not {history!r:.80}."
        )
    if newest_first:
        raise UserError("A history that lists its ages gives their order too, so leave history_order out.")
    return tuple(history)


def _is_index_list(value: Any, size: int) -> bool:
    is_list = isinstance(value, list) and 0 < len(value) <= _MOST_ENTRIES
    return is_list and all(type(index) is int and 0 <= index < size for index in value)


def _number_list(table: Table, name: str, default: list[float] | None) -> Numbers:
    values = table.any(name, default)
    if not isinstance(values, list) or not 0 < len(values) <= _MOST_ENTRIES or not all(map(is_number, values)):
        raise UserError(f"{name} must be a list of numbers, not {values!r:.80}.")
    return tuple(map(float, values))


def _points(table: Table) -> tuple[tuple[float, float], ...]:
    if (listed := table.any("points", None)) is None:
        x, y, y_is_fastest = _axis(table, "x"), _axis(table, "y"), _word(table, "fastest", "y", "x") == "y"
        return tuple([(a, b) for a in x for b in y] if y_is_fastest else [(a, b) for b in y for a in x])
    is_list = isinstance(listed, list) and 0 < len(listed) <= _MOST_ENTRIES
    if not is_list or not all(isinstance(p, list) and len(p) == 2 and all(map(is_number, p)) for p in listed):
        raise UserError(f"points must be a list of up to {_MOST_ENTRIES} pairs [x, y], not {listed!r:.80}.")
    return tuple((float(x), float(y)) for x, y in listed)


def _axis(table: Table, name: str) -> list[float]:
    first, last, count = table.numbers(name, 3)
    if count != int(count) or not 1 <= count <= _MOST_POINTS:
        raise UserError(f"{name} must be [first, last, count], with a whole count from 1 to {_MOST_POINTS}.")
    return np.linspace(first, last, int(count)).tolist()
