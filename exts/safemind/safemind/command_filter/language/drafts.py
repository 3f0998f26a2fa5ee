"""An order with its places and figures, as far as the sentence has given them, and the requests that it becomes."""

from collections.abc import Iterator
from dataclasses import dataclass

from safemind.command_filter.language.changes import tightens_only
from safemind.command_filter.language.clause import Clause
from safemind.command_filter.language.orders import Order
from safemind.command_filter.language.places import Place
from safemind.command_filter.language.things import THINGS
from safemind.command_filter.rules import SPATIAL, Request, Rule

_SIDED = ("slow", "crouch", "gentle")
"""The kinds that can hold outside a place."""


_PLAIN_ROLES = {
    *(
        "stay",
        "give",
        "move",
        "enter",
        "leave",
        "must",
        "may",
        "not",
        "only",
        "the",
        "you",
        "is",
        "thing",
        "everywhere",
    ),
    *("distance", "room", "from", "away", "edge", "speed", "pace", "limit", "reduce", "raise", "elsewhere", "except"),
    *("more", "less", "max", "exceed", "within", "under", "over", "in", "near", "around", "out", "it", "all", "avoid"),
}
_PLAIN_WORDS = {"of", "for", "with", "area", "areas", "zone", "zones", "floor", "ground", "set", "make", "new", "ever"}
_UNPLAIN_WORDS = {"by", "extra", "more", "another", "than", "as", "beyond", "as well", "too"}


def _is_plain(clause: Clause) -> bool:
    """Whether it says nothing but the figure and what that is for. Only then may the figure loosen a rule.

    Any other word may be a qualifier, as in "1 m from that person", or make the figure a difference.
    """
    is_statement = clause.has("is") and not clause.has(
        "limit", "max", "more", "must", "may", "room"
    )  # "it is 1 m away"
    is_errand = clause.has("move") and clause.has("away") and not clause.has("not", "may")  # "move 1 m away"
    ends_in_qualifier = clause.roles[-1] == "out" and not clause.has("speed")  # "1 m from people outside"
    if is_statement or is_errand or ends_in_qualifier:
        return False
    for token, following in zip(clause.tokens, [*clause.tokens[1:], None], strict=True):
        is_adjective = following is not None and following.role == "thing"  # it is part of the rule's name
        is_plain_idle = token.label == "chat" or token.text in _PLAIN_WORDS or is_adjective
        if token.text in _UNPLAIN_WORDS or not (is_plain_idle if token.role == "idle" else token.role in _PLAIN_ROLES):
            return False
    return not tightens_only(clause)


@dataclass
class Draft:
    order: Order
    clause: Clause
    places: list[Place]
    distance: float | None = None
    speed: float | None = None
    is_widened: bool = False
    """Whether a qualifier was left out, so that the rule holds in more places than was asked."""

    @staticmethod
    def of(order: Order, clause: Clause, places: list[Place]) -> "Draft":
        """With the clause's figures, but for the one that is a change."""
        distance = None if order.change and order.kind in SPATIAL else clause.amount("distance")
        return Draft(order, clause, places, distance, None if order.change else clause.amount("speed"))

    @property
    def labels(self) -> list[str]:
        return [place.label for place in self.places]

    def requests(self) -> Iterator[Request]:
        kind, cancels, change = self.order
        self._check_places()
        self._check_figures()
        if self.places and kind == "gentle" and not cancels:
            kind = "slow"
        if self.places and kind == "last":
            kind = "all"
        may_loosen = not self.is_widened and (change is not None or _is_plain(self.clause))
        for label, name, outside, enters, is_bare in self.places or [Place("")]:
            enters |= is_bare and self.speed is not None and self.distance is None  # "zone A: max 0.3 m/s"
            outside &= kind in (*_SIDED, "all")
            if cancels:
                rule = Rule("cancel", label or None, what=kind, outside=outside, name=name)
            else:
                enters &= kind in _SIDED and label not in THINGS
                figures = self.distance, self.speed
                rule = Rule(kind, label or None, *figures, None, self.clause.text, outside, enters, name)  # type: ignore[arg-type]
            yield Request(rule, change, may_loosen)

    def _check_places(self) -> None:
        (kind, cancels, _), clause = self.order, self.clause
        cancels_every_one = cancels and clause.has("all") and clause.has("rule")
        needs_thing = (kind in SPATIAL and not cancels_every_one) or (self.distance is not None and not cancels)
        if needs_thing and not self.places:
            known = ", ".join(thing.spoken for thing in THINGS.values())
            raise clause.refuse(f"it names no known thing. These are known: {known}.")
        if kind == "slow" and not cancels and clause.tokens[0].text == "approach":
            raise clause.refuse('the robot does not approach things. For a limit, say "go slowly near …".')
        if self.places and kind in ("hurry", "stop"):
            raise clause.refuse(
                f"{'going fast' if kind == 'hurry' else 'stopping or going on'} cannot be tied to a place."
            )
        if kind == "keep_in" and not all(place.is_area for place in self.places):
            raise clause.refuse("the robot can only be kept inside an area. It does not follow or approach things.")
        if self.is_widened and self.order.loosens:
            raise clause.refuse("a rule cannot be loosened in only some places, or at only some times.")
        if kind in _SIDED:
            self._check_sides()
        elif clause.has("except") and self.order != Order("keep_in"):
            raise clause.refuse("exceptions are not supported, but for a speed limit outside an area.")

    def _check_sides(self) -> None:
        clause, outside = self.clause, [place for place in self.places if place.outside]
        if not all(place.is_area for place in outside):
            raise clause.refuse('a limit can hold outside an area, but only near a thing: "within 2 m of people".')
        if clause.has("except") and (not outside or self.order.loosens):
            raise clause.refuse("exceptions are not supported, but for a speed limit outside an area.")
        # "Go slowly out of the tunnel" and "don't run off the path" may be about the way there.
        goes_out = clause.says("out of", "outta") or clause.has("leave") or clause.follows(("fast",), ("out",), 1)
        goes_out |= clause.follows(("move",), ("out", "away"), 1) and not clause.says("outside")
        if outside and goes_out and not clause.has("if") and not clause.says("outside"):
            raise clause.refuse('say whether that holds "in" the place or "outside" it.')

    def _check_figures(self) -> None:
        kind, cancels, _ = self.order
        stray_speed, stray_distance = (
            self.speed is not None and kind != "slow",
            self.distance is not None and kind == "gentle",
        )
        if not cancels and (stray_speed or stray_distance):
            raise self.clause.refuse("its figure does not fit it. Give each order its own sentence.")
