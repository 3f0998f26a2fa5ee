"""The rules, the regions and the team: which rule binds which region, and how old the knowledge is."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from safemind.common.errors import InstructionError, UserError
from safemind.semantics.context import text_features
from safemind.semantics.language.reader import read_instruction, thing_of
from safemind.semantics.language.things import THINGS, spoken
from safemind.semantics.regions import MAX_REGIONS, Region, checked
from safemind.semantics.rules import MAX_RULES, Rule, RuleBook, default_rule

_FRESH = 0.2
"""Perception this old is not yet stale [s]."""
_WIDENING = {True: (0.25, 0.5), False: (0.02, 0.1)}
"""For what can move and what cannot: how fast a stale margin grows [m/s], and how far [m]."""


def widening(age: float, mobile: bool) -> float:
    rate, most = _WIDENING[mobile]
    return min(most, rate * max(0.0, age - _FRESH))


class Duty(NamedTuple):
    """One rule on one region."""

    rule: Rule
    region: Region
    text: np.ndarray
    mobile: bool
    mapped: bool


class Surroundings:
    def __init__(self, can_crouch: bool = True) -> None:
        self.book, self._can_crouch = RuleBook(), can_crouch
        self.regions: dict[bool, list[Region]] = {True: [], False: []}
        """The mapped ones, and the perceived ones."""
        self.ages = {True: 0.0, False: 0.0}
        self.duties: list[Duty] = []

    def set_regions(self, regions: Iterable[Region], age: float = 0.0, mapped: bool = False) -> None:
        chosen: list[Region] = [regions] if isinstance(regions, Region) else list(regions)
        age = float(checked("age", age, (), 0, 1e9))
        if not all(isinstance(region, Region) for region in chosen):
            raise UserError("Regions must be made with Region.circle or Region.polygon.")
        if len(chosen) > MAX_REGIONS:
            raise UserError(f"That is {len(chosen):,} regions, and the limit is {MAX_REGIONS}.")
        self.regions[mapped], self.ages[mapped] = chosen, age
        self._pair()

    def instruct(self, text: str) -> str:
        """All of it takes effect, or none."""
        labels = {region.label for regions in self.regions.values() for region in regions}
        reading = read_instruction(text, labels | {rule.label for rule in self.book.rules if rule.label})
        if not self._can_crouch and any(rule.kind == "crouch" for rule in reading.rules):
            raise InstructionError("The robot can walk low only with the shield's stepper, and recovery is off.")
        book = self.book.copy()
        said = [book.apply(reading.rules)]
        if len(book.rules) > MAX_RULES:
            raise InstructionError(f"That would pass the limit of {MAX_RULES} rules. Cancel some first.")
        self.book = book
        self._pair()
        named = dict.fromkeys(rule.label for rule in reading.rules if rule.label and rule.kind != "cancel")
        absent = [label for label in named if not any(duty.rule.label == label for duty in self.duties)]
        said += [f"No region is marked as {spoken(label)} yet." for label in absent]
        return " ".join([*said, *(f'Taken as a remark: "{remark}".' for remark in reading.remarks)])

    def _pair(self) -> None:
        duties = []
        for mapped, regions in self.regions.items():
            for region in regions:
                thing = thing_of(region.label)
                rules = [rule for rule in self.book.rules if rule.label in (thing, region.label.casefold())]
                default = default_rule(thing, region.ceiling is not None)
                superseding = ("crouch",) if region.ceiling is not None else ("keep_out", "keep_in")
                if default and not any(rule.kind in superseding for rule in rules):
                    rules.append(default)
                mobile = bool(region.velocity.any()) or (thing in THINGS and THINGS[thing].moves)
                duties += [Duty(r, region, text_features(r.kind, thing, r.words), mobile, mapped) for r in rules]
        self.duties = duties
