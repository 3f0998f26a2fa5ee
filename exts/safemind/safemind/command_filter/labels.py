"""What a region's label says. Every reading of it counts, so one more word can only add to what is known of it."""

import functools
import re
import unicodedata
from typing import NamedTuple

from safemind.command_filter.language.things import THINGS

_ARTICLES = frozenset(("a", "any", "that", "the", "these", "those"))
_QUALIFIERS = frozenset(
    """
    the an in on at of to from by near and with over under across along between around
    area zone region section segment patch spot strip part floor flooring ground surface tile terrain level
    north south east west northern southern eastern western northeast northwest southeast southwest ne nw se sw
    left right front back rear side middle centre center central upper lower inner outer indoor outdoor top bottom
    main first second third last one two three four five six seven eight nine ten new old
    big large small little long short wide narrow low marked safe safety designated
    black blue brown green grey gray orange purple red white yellow
    warehouse office factory lab service access concrete wooden paved dry loose
    """.split()  # noqa: SIM905
)
"""They tell one place from another, and name no danger. So do numbers and single Latin letters."""
_TREACHEROUS = frozenset(
    (
        *("escalator", "stairwell", "embankment", "culvert", "duct", "gate", "rubble", "stone"),
        *("water", "flooded", "liquid", "leak", "oil", "frozen", "bog", "mire", "sludge"),
        *("power line", "wire", "wiring", "lead"),
    )
)
"""Names of ground that may also be of something deep, moving or live. Such a region is avoided as an unknown one is."""


class Meaning(NamedTuple):
    things: tuple[str, ...]
    """Each key of `THINGS` that some of its words name."""
    unknown: str
    """Its words that are neither safe names nor qualifiers. If it names nothing, the whole label in lower case."""
    could_be_anything: bool
    """Whether it has words that are no names at all, and names no danger."""

    @property
    def dangers(self) -> tuple[str, ...]:
        """What is avoided with no instruction."""
        known = tuple(thing for thing in self.things if THINGS[thing].margin)
        return (*known, self.unknown) if self.unknown else known

    @property
    def moves(self) -> bool:
        return any(THINGS[thing].moves for thing in self.things)


@functools.lru_cache(8192)
def read_label(label: str) -> Meaning:
    """A name of several words counts wherever they stand, but explains them only if they stand together."""
    words = _words(label)
    present, things, named, explained = set(words), set[str](), set[int](), set[int]()
    for name, thing, is_safe in (entry for word in present for entry in _names().get(word, ())):
        if present.issuperset(name):
            things.add(thing)
            for start in (start for start in range(len(words)) if words[start : start + len(name)] == name):
                named.update(range(start, start + len(name)))
                explained.update(range(start, start + len(name) * is_safe))
    others = [index for index, word in enumerate(words) if not _qualifies(word)]
    is_open = not named.issuperset(others) and not any(THINGS[thing].margin for thing in things)
    if not things:
        return Meaning((), label.casefold(), is_open)
    unknown = " ".join(words[index] for index in others if index not in explained)
    return Meaning(tuple(thing for thing in THINGS if thing in things), unknown, is_open)


def _qualifies(word: str) -> bool:
    return word in _QUALIFIERS or word.removesuffix("s") in _QUALIFIERS or (len(word) == 1 and word.isascii())


def _words(label: str) -> tuple[str, ...]:
    """In lower case. A symbol, such as ☠, is a word, and so is each part of "personInAisle" or "PersonA"."""
    words = []
    for word in re.findall(r"[^\W\d_]+|[^\w\x00-\x7f]", unicodedata.normalize("NFKC", label)):
        if word.casefold() in _names():
            words.append(word)
        elif word.isalpha() or unicodedata.category(word[0]) == "So":
            words += re.split(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", word)
    return tuple(word.casefold() for word in words)


@functools.cache
def _names() -> dict[str, list[tuple[tuple[str, ...], str, bool]]]:
    """Each name's words, its thing and whether it is not treacherous, by the first word."""
    names: dict[str, list[tuple[tuple[str, ...], str, bool]]] = {}
    for key, thing in THINGS.items():
        for name in (*thing.names.split(", "), key.replace("_", " ")):
            *first, last = (word for word in name.split() if word not in _ARTICLES)
            plurals = [last + "s", last + "es", last.removesuffix("y") + "ies"] if len(last) > 2 else []
            for words in ((*first, form) for form in (last, *plurals)):
                names.setdefault(words[0], []).append((words, key, name not in _TREACHEROUS))
    return names
