"""Every phrase that the reader knows: those of roles.txt, the words that split clauses, and the things' names."""

import functools
from importlib.resources import files

from safemind.command_filter.language.things import THINGS

_SPLITS = {
    ",": ", : - – — ( ) then also",
    "and": "and + & plus",
    "or": "or /",
    "but": "but however though although yet",
    "because": "because cause coz cuz cos bc since",
    ".": ". ; ! ? \n",
}


def read_list(name: str) -> str:
    """One of this package's text files, without its comments."""
    lines = files(__package__).joinpath(name).read_text(encoding="utf-8").splitlines()
    return "\n".join(line for line in lines if not line.startswith("#"))


def _forms(word: str) -> list[str]:
    if not word.endswith("*"):
        return [word]
    verb = word[:-1]
    stems = [verb.removesuffix("e")]
    if verb[-1] in "bglmnpt" and verb[-2] in "aeiou" and verb[-3] not in "aeiou":
        stems.append(verb + verb[-1])
    return [verb, verb + "s", *(stem + ending for stem in stems for ending in ("ed", "ing"))]


def _plurals(name: str) -> list[str]:
    return [name] if len(name) < 3 else [name, name + "s", name + "es", name.removesuffix("y") + "ies"]


@functools.cache
def lexicon() -> dict[tuple[str, ...], tuple[str, str]]:
    """Each phrase's role, and its label if it is a thing. Later entries win."""
    entries: dict[tuple[str, ...], tuple[str, str]] = {}
    for paragraph in read_list("roles.txt").strip().split("\n\n"):
        role, _, phrases = paragraph.partition(":")
        for phrase in phrases.split(","):
            first, *rest = phrase.split()
            entries |= {(form, *rest): ("idle", role) if role == "chat" else (role, "") for form in _forms(first)}
    entries |= {(word,): ("split", kind) for kind, words in _SPLITS.items() for word in words.split(" ")}
    for label, thing in THINGS.items():
        for name in (*thing.names.split(", "), label.replace("_", " ")):
            for form in _plurals(name):
                if tuple(form.split()) not in entries or form == name != "drop":
                    entries[tuple(form.split())] = ("thing", label)
    return entries
