"""Which rules bind a region: those that name anything in its label, and the defaults that they leave standing.

A label that is not understood may be of any danger, so every rule about one binds it too.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from safemind.command_filter.labels import read_label
from safemind.command_filter.language.things import THINGS
from safemind.command_filter.regions import Region
from safemind.command_filter.rules import Rule


class Binding(NamedTuple):
    rule: Rule
    thing: str
    """What the rule takes the region for: a key of `THINGS`, or words that are not known."""
    default: bool = False
    """Whether no instruction gave the rule."""


class Duty(NamedTuple):
    """One rule on one region."""

    rule: Rule
    thing: str
    default: bool
    region: Region


def is_about_area(rule: Rule) -> bool:
    """Whether it binds the union of its regions, rather than each."""
    return rule.kind == "keep_in" or rule.outside


def bindings(rules: Sequence[Rule], label: str, has_ceiling: bool) -> list[Binding]:
    meaning, own = read_label(label), label.casefold()
    found, dangers = [], dict.fromkeys(meaning.dangers)
    for rule in rules:
        if rule.label in meaning.things and rule.label != own:
            things: Sequence[str] = [rule.label]
        elif rule.label == own:
            things = (meaning.dangers if rule.kind == "keep_out" else ()) or [(*meaning.things, own)[0]]
        else:
            continue
        found += [Binding(rule, thing) for thing in things]
        for thing in things if rule.kind == "keep_out" else _admitted(rule, label):
            dangers.pop(thing, None)
    if meaning.could_be_anything and not any(rule.label == own for rule in rules):
        guesses = [rule for rule in rules if rule.label in THINGS and THINGS[rule.label].margin]
        found += [Binding(rule, rule.label or "") for rule in guesses if not (is_about_area(rule) or rule.enters)]
    found += [
        Binding(_default("keep_out", thing if thing != meaning.unknown else own), thing, True) for thing in dangers
    ]
    if has_ceiling and not any(rule.kind == "crouch" and not rule.outside for rule, *_ in found):
        thing = (*meaning.things, own)[0]
        found.append(Binding(_default("crouch", thing), thing, True))
    return found


def _admitted(rule: Rule, label: str) -> Sequence[str]:
    """The defaults that a rule lifts by sending the robot into a region. It must name the label in full."""
    meaning = read_label(label)
    if not rule.admits or rule.label != label.casefold():
        return ()
    return meaning.dangers if rule.kind == "keep_in" else [meaning.unknown]


@functools.lru_cache(1024)
def _default(kind: str, label: str) -> Rule:
    return Rule(kind, label)  # type: ignore[arg-type]
