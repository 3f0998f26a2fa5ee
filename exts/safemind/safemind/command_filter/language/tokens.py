"""From text to words with roles, forgiving small typos."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from safemind.command_filter.language import quantities
from safemind.command_filter.language.lexicon import lexicon, read_list
from safemind.common.errors import InstructionError

_LONGEST_PHRASE = 6
_KEYS = ("qwertyuiop", "asdfghjkl", "zxcvbnm")
_NEIGHBOURS = {pair for row in _KEYS for a, b in zip(row, row[1:], strict=False) for pair in (a + b, b + a)}


class Token(NamedTuple):
    role: str
    text: str
    label: str = ""
    """A thing's, or a split's kind."""
    value: float = 0.0


def split_words(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", re.sub("([¼½¾])", r" \1", text)).casefold().replace("⁄", "/")
    text = re.sub("[\u200b-\u200f\ufeff]", "", text).replace("−", "-")
    if re.search(r"(?<![\w.])-\.?\d|\b(minus|negative)\b", text):
        raise InstructionError("A distance or speed cannot be negative.")
    if re.search(r"\d ?[-–] ?\d|\d[.,]\d+[.,]\d|\d\.\s\d|\d, \d", text):
        raise InstructionError("Give one plain number, such as 1.5, for each distance or speed.")
    text = re.sub(r"(^|\s)\d\)", ". ", text)
    text = re.sub(r"\+(?=\.?\d)", " extra ", text)
    text = re.sub(r"(?<=\d)(\"|''|”)", " inch ", text)
    text = re.sub(r"(?<=\d)['’′]", " ft ", text)
    text = re.sub(r"(?<=[a-z])['’`]s\b(?<!let's)(?<!snail's)", " is", text)
    text = re.sub(r"\b(min|max|approx|ft|no)\.(?= [a-z\d])(?<!\bno\.)", r"\1", re.sub(r"\bwe['’]re\b", "we are", text))
    text = re.sub(r"(?<=\w)-(?=\w)|[_\"“”=*]", " ", re.sub(r"['’`‘]", "", text.replace("<=", "≤").replace(">=", "≥")))
    return re.findall(rf"(?<![a-z])(?:{quantities.NUMERAL})|[^\W\d]+|\d+|[^\w \t\r]", re.sub(r"\.{2,}", " , ", text))


def tokenise(text: str, labels: Iterable[str] = ()) -> list[Token]:
    """`labels` are regions' own names, which count as things."""
    own = {tuple(words): ("thing", label.casefold()) for label in labels if (words := _label_words(label))}
    own = {words: entry for words, entry in own.items() if words not in lexicon()}
    own |= {(*words[:-1], words[-1] + "s"): entry for words, entry in own.items()}
    exact = {word for words in own for word in words}
    typed = _with_whole_quantities(split_words(text))
    words = [word if word in exact else _corrected(word) for word in typed]
    entries, tokens, at = lexicon() | own, [], 0
    while at < len(words):
        lengths = range(max([_LONGEST_PHRASE, *map(len, own)]), 0, -1)
        length = next((n for n in lengths if at + n <= len(words) and tuple(words[at : at + n]) in entries), 0)
        # A phrase must not swallow the start of a quantity, as "a" or "one" would.
        quantity = quantities.read_quantity(words, at)
        if quantity and quantity.end - at >= length:
            tokens.append(Token(quantity.role, " ".join(typed[at : quantity.end]), value=quantity.value))
            at = quantity.end
            continue
        role, label = entries[tuple(words[at : at + length])] if length else ("unknown", "")
        if words[at] == "drop" and role == "cancel" and any(token.role == "the" for token in tokens[-2:]):
            role, label = "thing", "drop"
        tokens.append(Token(role, " ".join(words[at : at + length]) or typed[at], label))
        at += length or 1
    return tokens


def _with_whole_quantities(words: list[str]) -> list[str]:
    """Turns "two more metres" into "extra two metres", and "another foot" into "extra a foot"."""
    words = list(words)
    for at in reversed(range(len(words) - 1)):
        if not quantities.unit_of(words[at + 1]):
            continue
        if words[at] == "another":
            words[at : at + 1] = "extra", "a"
        elif at and words[at] in ("extra", "more", "additional", "further"):
            number = words[at - 1]
            is_number = quantities.read_quantity([number, "m"], 0) is not None
            words[at - 1 : at + 1] = ("extra", number) if is_number else (number, "extra", "a")
    return words


def _label_words(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", label.casefold())


@functools.cache
def _vocabulary() -> dict[str, list[str]]:
    """By first letter, which typists rarely get wrong."""
    known: dict[str, list[str]] = {}
    for word in sorted({word for phrase in lexicon() for word in phrase} | quantities.WORDS):
        known.setdefault(word[0], []).append(word)
    return known


@functools.cache
def _real_words() -> frozenset[str]:
    """Words that would otherwise be taken for typos, as "waiting" would for "waiving"."""
    return frozenset(read_list("real_words.txt").split())


@functools.lru_cache(4096)
def _corrected(word: str) -> str:
    """The nearest known word, if the nearest ones agree on what it means."""
    known = _vocabulary().get(word[0], [])
    if len(word) < 3 or not word.isalpha() or word in known or word in _real_words():
        return word
    allowed = 0.7 if len(word) == 3 else 1.1 if len(word) < 6 else 1.5 if len(word) < 8 else 2.0
    alike = [other for other in known if abs(len(other) - len(word)) <= 2 < len(other) and len({*word} ^ {*other}) < 4]
    costs = {other: _typing_cost(word, other) for other in alike}
    least = min(costs.values(), default=allowed + 1)
    nearest = [other for other, cost in costs.items() if cost == least <= allowed]
    meanings = {other: lexicon().get((other,), quantities.unit_of(other) or other) for other in nearest}
    meanings = {other: role for other, role in meanings.items() if role != other} or meanings
    meanings = {
        other: role for other, role in meanings.items() if role not in (("idle", ""), ("idle", "chat"))
    } or meanings
    return next(iter(meanings)) if len(set(meanings.values())) == 1 else word


def _typing_cost(typed: str, meant: str) -> float:
    """An edit distance in which swapped, dropped and doubled letters are cheap, and a far-off key is dear."""
    rows = [[0.7 * column for column in range(len(meant) + 1)]]
    for i, letter in enumerate(typed, 1):
        row = [float(i)]
        for j, wanted in enumerate(meant, 1):
            slip = letter + wanted in _NEIGHBOURS or (len(typed) > 4 and letter in "aeiouy" and wanted in "aeiouy")
            options = [
                rows[-1][j - 1] + (0 if letter == wanted else 1 if slip else 1.5),
                rows[-1][j] + (0.6 if letter == typed[i - 2] else 1),
                row[-1] + (0.5 if wanted == meant[j - 2] else 0.7),
            ]
            if i > 1 and j > 1 and (letter, typed[i - 2]) == (meant[j - 2], wanted):
                options.append(rows[-2][j - 2] + 0.5)
            row.append(min(options))
        rows.append(row)
    return round(rows[-1][-1], 3)
