"""Which places an order is about: those that it names, or those that a word such as "it" refers to."""

from safemind.command_filter.language.clause import Clause
from safemind.command_filter.language.clause_kinds import BOUNDS, PREPOSITIONS
from safemind.command_filter.language.drafts import Draft
from safemind.command_filter.language.orders import Order
from safemind.command_filter.language.places import Place, located, place_of
from safemind.command_filter.rules import SPATIAL


class References:
    def __init__(self, remarks: list[str]) -> None:
        """It adds to `remarks` any qualifier that it leaves out."""
        self._remarks = remarks
        self.mentioned: list[Place] = []
        """What "it", "them" and "there" refer to."""

    def places(self, clause: Clause, draft: Draft) -> list[Place]:
        if draft.order.kind == "gentle" and clause.has("load", "fragile", "jolt"):
            return []
        things = clause.things()
        if len(things) > 1:
            return self._one_of_several(clause, draft)
        if things:
            has_condition = clause.has("if") and not clause.follows(("if",), ("thing",))  # but "if you see people"
            draft.is_widened |= has_condition and draft.order.kind in SPATIAL
            return [place_of(clause, things[0])]
        if draft.order.kind != "stop" and (_refers_back(clause) or _needs_thing(clause, draft.order)):
            if not self.mentioned:
                raise clause.refuse("it names no known thing.")
            at = next((at for at, token in enumerate(clause.tokens) if token.role == "it"), None)
            return self.mentioned if at is None else [located(clause, at, place) for place in self.mentioned]
        is_somewhere = _ends_in_preposition(clause) or clause.says("outside", "inside", "outdoor", "indoor")
        if is_somewhere and draft.order.kind != "gentle":
            return self._unnamed_place(clause)
        draft.is_widened |= clause.has("if") or clause.says("here")
        return []

    def _unnamed_place(self, clause: Clause) -> list[Place]:
        """The lane, in "0.8 m/s in the lane and 0.3 m/s outside". Nothing, in "slow down in the loading bay"."""
        sides = [at for at, token in enumerate(clause.tokens) if token.text in ("outside", "inside")]
        is_terse = clause.has_only(*BOUNDS, "in", "out", "slow", "move", "under")
        if not sides or len(self.mentioned) != 1 or not is_terse:
            raise clause.refuse("it names no known thing.")
        return [located(clause, sides[0] + 1, self.mentioned[0])]

    def _one_of_several(self, clause: Clause, draft: Draft) -> list[Place]:
        """In "avoid the mud near the door" the second thing narrows the first. The rule then holds for all mud."""
        things = clause.things()
        if draft.order.loosens or draft.order.kind == "keep_in" or clause.has("if", "except"):
            raise clause.refuse("a rule cannot depend on two things at once.")
        between = clause.tokens[things[0].start : things[-1].start]
        narrowing = (*PREPOSITIONS, "out", "within", "over")
        if clause.roles[0] not in narrowing and not any(t.role in narrowing or t.text == "of" for t in between):
            return [place_of(clause, thing) for thing in things]
        verb = next((at for at, t in enumerate(clause.tokens) if t.role in ("avoid", "from", "away", "out")), 0)
        if draft.order.kind not in SPATIAL:  # of "outside the lane, near people", the people
            verb = things[0].start if place_of(clause, things[0]).outside else 0
        elif clause.tokens[verb].role == "out" and verb > things[0].start:  # of "people outside the lane", too
            verb = 0
        chosen = next((thing for thing in things if thing.start > verb), things[0])
        others = " or ".join(clause.tokens[thing.start].text for thing in things if thing != chosen)
        self._remarks.append(f"the rule holds everywhere, not only at the {others}")
        draft.is_widened = True
        return [place_of(clause, chosen)._replace(enters=False, is_bare=False)]


def place_elsewhere(draft: Draft, earlier: list[Draft]) -> None:
    """A limit "elsewhere" is a general one if it is the highest, and otherwise holds outside the one place."""
    placed = [other for other in earlier if other.order.kind == "slow" and other.places]
    if draft.order.kind != "slow" or draft.order.loosens or draft.places or not placed:
        raise draft.clause.refuse('say where, such as "outside the corridor".')
    if draft.speed is not None and all((other.speed or 0.0) <= draft.speed for other in placed):
        return
    if len(placed) > 1 or len(placed[0].places) > 1:
        raise draft.clause.refuse("a limit can hold outside only one kind of area.")
    (place,) = placed[0].places
    draft.places, draft.distance = [Place(place.label, place.name, not place.outside)], placed[0].distance


def _refers_back(clause: Clause) -> bool:
    pronoun_follows = clause.follows((*PREPOSITIONS, "over", "distance", "out"), ("it",), 1)
    return pronoun_follows or "do it" in clause.text or clause.says("them", "there")


def _needs_thing(clause: Clause, order: Order) -> bool:
    return (order.kind in SPATIAL or clause.follows(("within",), ("distance",), 1)) and not clause.has("edge", "rule")


def _ends_in_preposition(clause: Clause) -> bool:
    """As "slow down in the loading bay" does, whose last words are known but name nothing."""
    roles = [role for role in clause.roles if role != "all"]
    if len(roles) > 2 and roles[-2] in (*PREPOSITIONS, "out") and roles[-1] in ("the", "that"):
        return True
    last = next(token for token in reversed(clause.tokens) if token.label != "chat")
    names_nothing = last.role == "idle" or last.text in ("in", "on")
    return names_nothing and bool(roles) and roles[-1] in ("in", "out", "around")
