"""Distances and speeds, in digits or in words. They are read exactly, or refused."""

import re
from typing import NamedTuple

from safemind.common.errors import InstructionError

_ONES = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen"
)
_COUNTS = {word: value for value, word in enumerate([*_ONES.split(), "eighteen", "nineteen"])} | {"nought": 0}
_TENS = dict(
    zip(["twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"], range(20, 100, 10), strict=True)
)
_PARTS = {"half": 0.5, "quarter": 0.25, "quarters": 0.25}
_LENGTHS = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters", "mtr", "mtrs"), 1.0),
    **dict.fromkeys(("cm", "cms", "centimetre", "centimetres", "centimeter", "centimeters"), 0.01),
    **dict.fromkeys(("mm", "millimetre", "millimetres", "millimeter", "millimeters"), 0.001),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("inch", "inches"), 0.0254),
    **dict.fromkeys(("yd", "yds", "yard", "yards"), 0.9144),
    **dict.fromkeys(("mile", "miles"), 1609.344),
}
_TIMES = dict.fromkeys(("s", "sec", "second"), 1) | dict.fromkeys(("min", "minute"), 60)
_TIMES |= dict.fromkeys(("h", "hr", "hour"), 3600)
_SPEEDS = {"mps": 1.0, "kph": 1 / 3.6, "kmh": 1 / 3.6, "kmph": 1 / 3.6, "mph": 0.44704, "fps": 0.3048}
_MULTIPLES = {"twice": 2.0, "double": 2.0, "triple": 3.0, "treble": 3.0, "quadruple": 4.0, "halve": 0.5}
_SHARES = {"third": 1 / 3, "thirds": 1 / 3, "fifth": 0.2, "fifths": 0.2, "tenth": 0.1, "tenths": 0.1}
WORDS = frozenset([*_COUNTS, *_TENS, *_PARTS, *_LENGTHS, *_TIMES, *_SPEEDS, "hundred", "point", "per", "minus"])
WORDS |= {*_MULTIPLES, *_SHARES, "percent", "times"}
NUMERAL = r"\d+/\d+|\d*\.\d+|\d+(?:,\d+)?"
LARGEST = {"distance": 1000.0, "speed": 20.0}


class Quantity(NamedTuple):
    role: str
    """distance, speed, share (a third, 20 %), times (twice), or number if it has no unit."""
    value: float
    end: int


def unit_of(word: str) -> float | None:
    return _LENGTHS.get(word)


def read_quantity(words: list[str], start: int) -> Quantity | None:
    """The one that begins at `start`, if any does."""
    words = [*words, *[""] * 8]
    if words[start] in _MULTIPLES:
        return Quantity("times", _MULTIPLES[words[start]], start + 1)
    value, at = _number(words, start)
    if value is None:
        return None
    if words[at] in _SPEEDS:
        return _checked("speed", value * _SPEEDS[words[at]], at + 1)
    unit = _unit(words, at)
    if unit is None and (factor := _factor(words, value, at)):
        return factor
    if unit is None:
        return None if words[start] in ("a", "an", "one") and at == start + 1 else Quantity("number", value, at)
    value, at = value * unit, at + 1
    if words[at : at + 3] == ["and", "a", "half"]:
        value, at = value + unit / 2, at + 3
    rest, after = _number(words, at) if words[at] not in ("a", "an") else (None, at)
    if rest is not None and (smaller := _unit(words, after)) and smaller < unit:
        value, at = value + rest * smaller, after + 1
    if words[at] in ("/", "per", "a", "an", "each", "every") and words[at + 1] in _TIMES:
        return _checked("speed", value / _TIMES[words[at + 1]], at + 2)
    return _checked("distance", value, at)


def _factor(words: list[str], value: float, at: int) -> Quantity | None:
    """The number that ends before `at`, if it is a share or a multiple."""
    if words[at] in ("%", "percent", "pct") or words[at : at + 2] == ["per", "cent"]:
        return Quantity("share", value / 100, at + 1 + (words[at] == "per"))
    if words[at] in ("times", "x", "×"):
        return Quantity("times", value, at + 1)
    if words[at] in _SHARES:
        return Quantity("share", value * _SHARES[words[at]], at + 1)
    is_fraction = not _PARTS.keys().isdisjoint(words[max(0, at - 3) : at]) and value < 1
    return Quantity("share", value, at) if is_fraction else None


def _unit(words: list[str], at: int) -> float | None:
    inches = words[at] == "in" and words[at + 1] in ("from", "away", "of", "clear") and words[at - 1][:1].isdigit()
    return _LENGTHS["inch"] if inches else _LENGTHS.get(words[at])


def _checked(role: str, value: float, end: int) -> Quantity:
    if value > LARGEST[role]:
        raise InstructionError(f"A {role} may be {LARGEST[role]:g} m{'/s' * (role == 'speed')} at most.")
    return Quantity(role, round(value, 9), end)


def _number(words: list[str], at: int) -> tuple[float | None, int]:
    if words[at] in ("a", "an") and words[at + 1] in (*_PARTS, "hundred"):
        value, at = _tail(words, 1.0, at + 1)
    elif words[at] in ("a", "an"):
        return 1.0, at + 1
    elif words[at] in _PARTS:
        value, at = _tail(words, 1.0, at)
    elif re.fullmatch(NUMERAL, words[at]):
        value, at = _tail(words, _numeral(words[at]), at + 1)
    elif words[at] == "point" and words[at + 1] in _COUNTS:
        value, at = _tail(words, 0.0, at)
    else:
        count, at = _count(words, at)
        if count is None:
            return None, at
        value, at = _tail(words, count, at)
    return value, at


def _count(words: list[str], at: int) -> tuple[float | None, int]:
    if words[at] in _TENS:
        ones = _COUNTS.get(words[at + 1], 0)
        return (_TENS[words[at]] + ones, at + 2) if 0 < ones < 10 else (_TENS[words[at]], at + 1)
    return (_COUNTS[words[at]], at + 1) if words[at] in _COUNTS else (None, at)


def _tail(words: list[str], value: float, at: int) -> tuple[float, int]:
    """What may follow a whole number: hundreds, decimals or a fraction."""
    if words[at] == "hundred":
        rest, after = _count(words, at + 1 + (words[at + 1] == "and"))
        return (100 * value, at + 1) if rest is None else (100 * value + rest, after)
    if words[at] == "point":
        digits, at = "", at + 1
        while _COUNTS.get(words[at], 10) < 10:
            digits, at = digits + str(_COUNTS[words[at]]), at + 1
        return (value + float("." + digits), at) if digits else (value, at - 1)
    if words[at] in _PARTS:
        value, at = value * _PARTS[words[at]], at + 1
        at += words[at] == "of"
        return value, at + (words[at] in ("a", "an"))
    if words[at : at + 2] == ["and", "a"] and words[at + 2] in _PARTS:
        return value + _PARTS[words[at + 2]], at + 3
    return (value + _numeral(words[at]), at + 1) if re.fullmatch(r"\d/\d", words[at]) else (value, at)


def _numeral(word: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", word):
        raise InstructionError(f"{word} could be a decimal or thousands. Write it without the comma.")
    top, _, bottom = word.replace(",", ".").partition("/")
    if bottom and not 0 < float(top) < float(bottom):
        raise InstructionError(f"{word} is not a fraction that can be read. Write it as a decimal.")
    return float(top) / float(bottom or 1)
