"""Where a rule holds: at a thing, in it or outside it."""

from typing import NamedTuple

from safemind.command_filter.language.clause import Clause, Mention
from safemind.command_filter.language.things import THINGS
from safemind.command_filter.language.tokens import Token

_WHOLE_KIND = {
    "person": ("human", "human being", "everyone", "everybody", "anyone", "anybody", "someone", "somebody", "ppl"),
    "machine": ("machinery",),
    "obstacle": ("obstruction",),
    "wet_floor": ("wet",),
    "reflective_floor": ("reflective",),
    "inspection_area": ("inspection",),
    "stairs": ("stair", "staircase", "stairway", "the step"),
    "drop": ("the drop", "a drop", "any drop"),
    "ice": ("icy",),
    "mud": ("muddy",),
    "grass": ("grassy",),
}
"""Words that mean all that their label does. So do the label itself, and what the echo calls it."""
_NOT_ADJECTIVES = {"of", "for", "with", "about", "see", "sees", "detect", "encounter", "meet", "reach", "ever", "treat"}
_GOING_IN = {
    "in",
    "inside",
    "on",
    "onto",
    "into",
    "upon",
    "along",
    "through",
    "thru",
    "across",
    "over",
    "within",
    "under",
}
_SKIPPED = ("idle", "the", "that", "all", "you", "is", "subject", "edge")


class Place(NamedTuple):
    label: str
    name: str = ""
    """See `Rule.name`."""
    outside: bool = False
    enters: bool = False
    is_bare: bool = False
    """Whether it has no preposition."""

    @property
    def is_area(self) -> bool:
        """Whether it has an inside. A region's own label may."""
        return self.label not in THINGS or THINGS[self.label].is_area


def place_of(clause: Clause, mention: Mention) -> Place:
    return located(clause, mention.start, Place(mention.label, _name(clause, mention)))


def located(clause: Clause, at: int, place: Place) -> Place:
    """The place, with the side of it that the words before token `at` choose."""
    before = [token for token in clause.tokens[:at] if token.role not in _SKIPPED]
    outside = _is_outside(clause, before)
    last = before[-1] if before else Token("", "")
    goes_in = last.text in _GOING_IN or last.text.startswith(("cross", "enter", "travers"))
    enters = goes_in and not outside and not clause.has("distance")
    return place._replace(outside=outside, enters=enters, is_bare=last.role in ("", "limit", "pace"))


def _is_outside(clause: Clause, before: list[Token]) -> bool:
    roles = [token.role for token in before]
    if (
        "except" in roles[-2:]
        or roles[-1:] in (["out"], ["leave"])
        or roles[-2:] in (["out", "from"], ["leave", "from"])
    ):
        return True
    if before and before[-1].text == "beyond":
        return True
    if roles[-2:] == ["away", "from"] and roles[-3:-2] != ["distance"]:
        return True
    if "distance" in roles[-3:]:
        figure = len(roles) - 1 - roles[::-1].index("distance")
        return figure > 0 and (roles[figure - 1] == "more" or before[figure - 1].text in ("beyond", "over", "outside"))
    # "when not on the carpet", but not "not in the tunnel"
    negation = roles[-3:].index("not") - len(roles[-3:]) if "not" in roles[-3:] else 0
    is_condition = negation and "if" in roles[:negation]
    return bool(is_condition and roles[-1] in ("in", "within", "near", "under", "around"))


def _name(clause: Clause, mention: Mention) -> str:
    """The thing's words with their adjectives, in the singular. Nothing, if they mean the whole kind."""
    start = mention.start
    while start and _is_adjective(clause.tokens[start - 1]):
        start -= 1
    *adjectives, noun = (token.text for token in clause.tokens[start : mention.end])
    thing = THINGS.get(mention.label)
    if thing is None:
        return " ".join([*adjectives, mention.label]) if adjectives else ""
    known = thing.names.split(", ")
    stems = noun.removesuffix("s"), noun.removesuffix("es"), noun.removesuffix("ies") + "y"
    noun = next((stem for stem in stems if stem in known), noun)
    whole = (mention.label.replace("_", " "), thing.spoken, *_WHOLE_KIND.get(mention.label, ()))
    return "" if not adjectives and noun in whole else " ".join([*adjectives, noun])


def _is_adjective(token: Token) -> bool:
    return token.role == "idle" and token.label != "chat" and token.text not in _NOT_ADJECTIVES
