"""The part that a clause plays in its sentence: an address, an item of a list, a leading place or a filler."""

from safemind.command_filter.language.clause import Clause
from safemind.command_filter.language.drafts import Draft
from safemind.command_filter.language.remarks import is_remark
from safemind.command_filter.rules import SPATIAL

PREPOSITIONS = ("in", "near", "around", "under")
LEADING = ("in", "near", "around", "within", "if", "out", "except")
LINKS = (*PREPOSITIONS, "the", "that", "all", "over", "within", "from", "you", "if", "is", "subject")
BOUNDS = ("distance", "speed", "more", "less", "max", "room", "away", "edge", "everywhere", "it")


def begins_with_address(clauses: list[Clause]) -> bool:
    """As "robot, slow down" does, but not "robot, people and carts: keep 1 m from them"."""
    return len(clauses) > 1 and clauses[0].text == "robot" and clauses[1].roles[0] not in ("thing", "distance")


def is_item(clause: Clause, following: Clause | None, last: Draft) -> bool:
    if clause.has("out") and not clause.has("speed") and not any(place.outside for place in last.places):
        return False  # "stay on the path and off the grass"
    starts_anew = following and _introduces(clause, following) and not is_remark(following) and not clause.has("speed")
    return _is_bare_place(clause) and not starts_anew


def leads(clause: Clause, following: Clause | None) -> bool:
    """Whether it is the place of the order that follows, rather than an order of its own."""
    if following is None or clause.has("speed"):
        return False
    if _introduces(clause, following) and is_place(clause) and (clause.has("if") or _is_bare_place(clause)):
        return True
    if _is_bare_place(clause) and clause.says("outside") and following.joiner == ",":
        return True
    return _is_bare_place(clause) and not clause.has("distance", "room", "away", "out")


def is_place(clause: Clause) -> bool:
    """Also "when you cross the ice" and "crossing the ice"."""
    if clause.has("if"):
        return clause.has_only(*LINKS, *BOUNDS, "thing", "out", "move", "enter", "leave", "not")
    is_verbless = not clause.has("move", "enter") or any(token.text.endswith("ing") for token in clause.tokens)
    return is_verbless and clause.has_only(*LINKS, *BOUNDS, "thing", "out", "except", "move", "enter")


def is_filler(clause: Clause) -> bool:
    """Such as "and that", or "if you must"."""
    return clause.has_only(*LINKS, "must", "it", "rule") and "it" not in clause.roles[1:]


def means_elsewhere(clause: Clause) -> bool:
    return clause.has("elsewhere") or (clause.says("otherwise") and clause.has("speed") and not clause.has("thing"))


def may_narrow(clause: Clause, following: Clause | None, last: Draft) -> bool:
    """As "in the corridor" may, after "max 0.8 m/s," or "keep 1 m from people,"."""
    is_placing = clause.has_only(*LINKS, "thing", "only", "out") and clause.has(*LEADING)
    is_another_of_list = bool(last.places) and (last.order.kind not in SPATIAL or last.distance is None)
    return is_placing and clause.has("thing") and not is_another_of_list and not _introduces(clause, following)


def _is_bare_place(clause: Clause) -> bool:
    """A thing with no verb: "on the ice", "2 m from people", "outside the lane"."""
    return clause.has("thing") and clause.has_only(*LINKS, *BOUNDS, "thing", "out", "except")


def _introduces(clause: Clause, following: Clause | None) -> bool:
    """Whether it opens with a preposition, and the next clause has no place of its own."""
    return clause.has(*LEADING) and following is not None and not following.has("thing", "it")
