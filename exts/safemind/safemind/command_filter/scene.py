"""The rules and the regions, as tables that the control loop reads. They are built when set, and never change."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safemind.command_filter.areas import united
from safemind.command_filter.constraints import HARD_CONFIDENCE, LEAST_SPEED_SHARE
from safemind.command_filter.duties import Binding, Duty, bindings, is_about_area
from safemind.command_filter.labels import read_label
from safemind.command_filter.language.things import THINGS, spoken
from safemind.command_filter.outlines import REACH, Outlines, as_complex, joined
from safemind.command_filter.regions import Region
from safemind.command_filter.rules import Rule

KEEP_OUT, KEEP_IN, SLOW, CROUCH = range(4)
_KINDS = {"keep_out": KEEP_OUT, "keep_in": KEEP_IN, "slow": SLOW, "crouch": CROUCH}
_UNKNOWN_MARGIN, _CAUTION = 0.4, 2.0
"""A guess at a margin is this many times the usual one, which for an unknown thing is this [m]."""
_MARGIN_PER_SPEED = 0.3
"""[s]"""
_SIGHT = 6.0
"""A region is ignored beyond this, on top of any stated distance [m]."""
_SIGMAS = 4.0
_FORESIGHT = 1.0
"""A region that moves reaches further, by how far it goes in this time [s]."""

REGION = np.dtype(
    [
        ("centre", complex),
        ("velocity", complex),
        ("extent", float),
        ("radius", float),
        ("perimeter", float),
        ("confidence", float),
        ("uncertainty", float),
        ("ceiling", float),
        ("label", int),
        ("is_circle", bool),
        ("mobile", bool),
        ("perceived", bool),
    ],
    align=True,
)
"""`centre` and `extent` are of a circle that holds it. `label` is a hash of its dangers. No ceiling is NaN."""
DUTY = np.dtype(
    [
        ("region", int),
        ("kind", int),
        ("distance", float),
        ("top_speed", float),
        ("guess", float),
        ("profile", int),
        ("area_rule", int),
        ("default", bool),
        ("outside", bool),
    ],
    align=True,
)
"""A figure that the rule does not state is NaN. `guess` is the stated distance, or a generous margin. Duties with
one `profile` look the same to the encoder. `area_rule` is the place in the book of a rule about an area, or else −1."""


class RegionSet(tuple[Region, ...]):
    """Regions with their index, which is the slow part of setting them."""

    outlines: Outlines
    table: np.ndarray
    alike: list[list[int]]
    """Groups of regions that differ in nothing but shape, place and direction, and so have the same duties."""

    def __new__(cls, regions: Sequence[Region]) -> "RegionSet":
        prepared, groups = super().__new__(cls, regions), dict[tuple, list[int]]()
        prepared.outlines, prepared.table = outlines, table = Outlines(regions), np.zeros(len(regions), REGION)
        meanings = [read_label(region.label) for region in regions]
        for name in ("radius", "confidence", "uncertainty", "ceiling", "is_circle"):
            table[name] = [getattr(region, name) for region in regions]
        table["velocity"] = as_complex(np.reshape([region.velocity for region in regions], (-1, 2)))
        table["label"] = [hash(meaning.dangers or meaning) for meaning in meanings]
        table["mobile"] = (table["velocity"] != 0) | np.array([meaning.moves for meaning in meanings], bool)
        table["centre"], table["perimeter"] = outlines.centres, outlines.perimeters
        table["extent"] = outlines.extents + table["radius"]
        for index, (region, speed) in enumerate(zip(regions, np.abs(table["velocity"]).tolist(), strict=True)):
            details = region.confidence, region.uncertainty, region.ceiling is None
            groups.setdefault((region.label, speed, *details), []).append(index)
        prepared.alike = list(groups.values())
        return prepared


class Candidate(NamedTuple):
    """A region that a rule about an area names."""

    binding: Binding
    region: Region
    perceived: bool
    avoided: bool


@dataclass(frozen=True)
class Layer:
    """One set of regions, with what the rules ask of each."""

    regions: RegionSet
    table: np.ndarray
    duties: list[Duty]
    duty_table: np.ndarray
    candidates: list[Candidate]

    @staticmethod
    def of(regions: RegionSet, rules: Sequence[Rule], perceived: bool) -> "Layer":
        bound, pairs, candidates = functools.cache(functools.partial(bindings, rules)), [], []
        for group in regions.alike:
            first = regions[group[0]]
            own = bound(first.label, first.ceiling is not None) if first.confidence else []
            for binding in own:
                if is_about_area(binding.rule):
                    avoided = any(other.rule.kind == "keep_out" for other in own)
                    candidates += [Candidate(binding, regions[index], perceived, avoided) for index in group]
                else:
                    pairs.append((group, binding))
        return Layer._with(regions, [perceived] * len(regions), pairs, rules, candidates)

    @staticmethod
    def of_areas(candidates: Sequence[Candidate], rules: Sequence[Rule]) -> "Layer":
        areas, perceived, pairs = list[Region](), list[bool](), list[tuple[list[int], Binding]]()
        for rule in filter(is_about_area, rules):
            groups: dict[tuple, list[Candidate]] = {}
            for part in _usable([candidate for candidate in candidates if candidate.binding.rule == rule], rule):
                # What moves is placed by the age of its own set.
                moves = part.region.velocity.any()
                groups.setdefault((*part.region.velocity, moves and part.perceived), []).append(part)
            for parts in groups.values():
                for area, members in united([part.region for part in parts]):
                    pairs.append(([len(areas)], parts[members[0]].binding))
                    perceived.append(any(parts[member].perceived for member in members))
                    areas.append(area)
        return Layer._with(RegionSet(areas), perceived, pairs, rules, [])

    @staticmethod
    def _with(
        regions: RegionSet,
        perceived: list[bool],
        pairs: list[tuple[list[int], Binding]],
        rules: Sequence[Rule],
        candidates: list[Candidate],
    ) -> "Layer":
        """`pairs` gives each binding with a group of regions that are alike."""
        table = regions.table.copy()
        table["perceived"] = perceived
        rows = np.array([(0, *_duty_row(Duty(*binding, regions[group[0]]), rules)) for group, binding in pairs], DUTY)
        owners = np.array([index for group, _ in pairs for index in group], int)
        order = owners.argsort(kind="stable")
        pair_of = np.arange(len(pairs)).repeat([len(group) for group, _ in pairs])[order]
        duty_table = rows.take(pair_of)
        duty_table["region"] = owners = owners[order]
        duties = [
            Duty._make((*pairs[pair][1], regions[index]))
            for pair, index in zip(pair_of.tolist(), owners.tolist(), strict=True)
        ]
        return Layer(regions, table, duties, duty_table, candidates)


def _usable(candidates: list[Candidate], rule: Rule) -> list[Candidate]:
    """What is avoided adds nothing to an area, and what is doubtful nothing to a sure one."""
    free = [candidate for candidate in candidates if not candidate.avoided]
    sure = [candidate for candidate in free if candidate.region.confidence >= HARD_CONFIDENCE]
    return sure or free or (candidates if rule.outside else [])


def _duty_row(duty: Duty, rules: Sequence[Rule]) -> tuple:
    rule, region = duty.rule, duty.region
    speed = abs(complex(*region.velocity))
    usual = (THINGS[duty.thing].margin or 0.1) if duty.thing in THINGS else _UNKNOWN_MARGIN
    guess = _CAUTION * usual + _MARGIN_PER_SPEED * speed if rule.distance is None else rule.distance
    profile = hash((rule.kind, rule.words, duty.thing, region.confidence, region.uncertainty, speed))
    figures = (np.nan if figure is None else figure for figure in (rule.distance, rule.top_speed))
    area_rule = rules.index(rule) if is_about_area(rule) else -1
    return _KINDS[rule.kind], *figures, guess, profile, area_rule, duty.default, rule.outside


def _reaches(regions: np.ndarray, duties: np.ndarray) -> np.ndarray:
    reaches, slow = np.zeros(len(regions), REACH), duties["kind"] == SLOW
    reaches["fence"], reaches["top_speed"] = -np.inf, np.inf
    widths = regions["radius"] + _SIGMAS * regions["uncertainty"] + _FORESIGHT * np.abs(regions["velocity"])
    guesses = duties["guess"] + widths[duties["region"]]
    np.maximum.at(reaches["fence"], duties["region"][~slow], guesses[~slow])
    np.maximum.at(reaches["slow"], duties["region"][slow], guesses[slow])
    np.minimum.at(reaches["top_speed"], duties["region"][slow], LEAST_SPEED_SHARE * duties["top_speed"][slow])
    return reaches


class Scene:
    """The layers end to end: the mapped regions, the perceived ones, and the areas that rules make of both."""

    def __init__(self, rules: Sequence[Rule], mapped: Layer, perceived: Layer, areas: Layer | None = None) -> None:
        """`areas` saves making them again, if their parts are as they were."""
        candidates = [*mapped.candidates, *perceived.candidates]
        areas = areas or Layer.of_areas(candidates, rules)
        self.rules, self.mapped, self.perceived, self.areas = rules, mapped, perceived, areas
        layers = mapped, perceived, areas
        firsts = np.cumsum([0, *(len(layer.table) for layer in layers)]).tolist()
        self.outlines = [
            (layer.regions.outlines, slice(first, first + len(layer.table)))
            for layer, first in zip(layers, firsts, strict=False)
            if layer.duties
        ]
        self.regions = joined([layer.table for layer in layers])
        self.duties = [*mapped.duties, *perceived.duties, *areas.duties]
        self.duty_table = joined([layer.duty_table for layer in layers])
        self.duty_table["region"] += np.repeat(firsts[:-1], [len(layer.duties) for layer in layers])
        self.moving = self.regions["velocity"].nonzero()[0]
        self.reaches = _reaches(self.regions, self.duty_table)
        self.sights = _SIGHT + np.fmax(self.duty_table["distance"], 0)
        """For each duty, how far from its region's centre it is in sight [m]."""
        self.sights += (self.regions["extent"] + _SIGMAS * self.regions["uncertainty"])[self.duty_table["region"]]
        self.sights[self.duty_table["area_rule"] >= 0] = np.inf

        housed = {duty.rule for duty in areas.duties}
        homeless = next((candidate for candidate in candidates if candidate.binding.rule not in housed), None)
        unplaced = next((rule for rule in rules if rule.kind == "keep_in" and rule not in housed), None)
        self.contradiction = ""
        """Why the robot must stand still, if what it is told to stay in is unknown, or all to be avoided."""
        if homeless:
            home, region = spoken(homeless.binding.rule.label or ""), homeless.region
            self.contradiction = f'stopped, as it must stay inside {home}, but "{region.label}" is to be avoided'
        elif unplaced:
            home = spoken(unplaced.label or "")
            self.contradiction = f"stopped, as it must stay inside {home}, and no such region is known"
