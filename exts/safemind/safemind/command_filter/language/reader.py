"""From an instruction to requests. Whatever is not understood refuses the whole of it.

    instruction   = sentence, { ("." | ";" | "!" | "?"), sentence }
    sentence      = [ address ], clause, { ("," | "and" | "or" | "but" | "because"), clause }
    clause        = remark | completion | item | order | leading place | filler

    remark        = a statement with no figure       the floor was just washed
    completion    = distance, for the order before   …, 30 cm from the edge
    item          = [ figure ], place                … and 1 m from carts
    leading place = place, for the orders after      in the tunnel, …

    order         = stop | go on | change | taking back | speed limit | manner | distance | keep out | keep in
    stop, go on   = a set phrase                     halt; carry on
    change        = direction, [ figure | factor ], [ place ]
    taking back   = (cancel | need not), (everything | that | order)
    speed limit   = [ at most ], speed, [ place ]
    manner        = [ not ], (slowly | low | gently | fast), [ place ]
    distance      = [ at least ], length, from, thing
    keep out      = (avoid | not, go), thing         "may" takes it back
    keep in       = (stay in | not, leave), area     "may leave" takes it back

    place         = (in | near | within, length, of), (thing | it) | (outside | off | except in), (area | it)
                  | elsewhere
    direction     = slower | faster | further | closer | more | less | extra | reduce | increase
    factor        = half | twice | a third | 20 % | 3 times

Alternatives are tried from left to right: the clauses here, and the orders in orders.py. Each word stands for a role,
whose phrases are in roles.txt. Within an order, word order is mostly free.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from safemind.command_filter.language.clause import Clause
from safemind.command_filter.language.clause_kinds import (
    BOUNDS,
    LEADING,
    LINKS,
    begins_with_address,
    is_filler,
    is_item,
    is_place,
    leads,
    may_narrow,
    means_elsewhere,
)
from safemind.command_filter.language.drafts import Draft
from safemind.command_filter.language.joining import (
    check_conditions,
    inherit,
    is_vague_start,
    merge,
    order_of_item,
    restates,
    settle_edge,
)
from safemind.command_filter.language.orders import Order, order_of
from safemind.command_filter.language.places import place_of
from safemind.command_filter.language.references import References, place_elsewhere
from safemind.command_filter.language.remarks import is_remark
from safemind.command_filter.language.sentences import sentences
from safemind.command_filter.language.stopping import with_stops
from safemind.command_filter.language.tokens import tokenise
from safemind.command_filter.rules import SPATIAL, Request
from safemind.common.errors import InstructionError

MAX_LENGTH = 1000
_HINT = 'Try "keep 1.5 m from people", "avoid the wet floor", "no faster than 0.5 m/s" or "cancel that".'


class Reading(NamedTuple):
    requests: list[Request]
    remarks: list[str]
    """Statements, such as reasons, and qualifiers that a wider rule covers."""


def read_instruction(text: str, labels: Iterable[str] = ()) -> Reading:
    """`labels` are regions' own names, which it may then use."""
    try:
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise InstructionError(f"An instruction must be text of at most {MAX_LENGTH:,} characters.")
        reader = _Reader()
        for sentence in sentences(with_stops(tokenise(text, labels))):
            reader.read(sentence)
        if not reader.drafts:
            raise InstructionError("It holds no rule.")
        if {Order("stop"), Order("hurry")} <= {draft.order for draft in reader.drafts}:
            raise InstructionError("It asks both to stop and to hurry.")  # "quick, stop"
        requests = [request for draft in reader.drafts for request in draft.requests()]
    except InstructionError as error:
        raise InstructionError(f"Not understood, so nothing changed. {error} {_HINT}") from None
    return Reading(_without_repeats(requests), reader.remarks)


def _without_repeats(requests: list[Request]) -> list[Request]:
    """Of two on end that say the same, the one with the figure stays: "slow down, 0.3 m/s"."""

    def adds_nothing(request: Request, other: Request) -> bool:
        is_vague = request.change is None or (not request.change.stated and request.rule != other.rule)
        return is_vague and request.rule in (other.rule, replace(other.rule, distance=None, speed=None))

    kept: list[Request] = []
    for request in requests:
        if kept and adds_nothing(request, kept[-1]):
            continue
        if kept and adds_nothing(kept[-1], request):
            vague = kept.pop()
            request = request._replace(may_loosen=request.may_loosen and vague.change is None)
        kept.append(request)
    return kept


@dataclass
class _Sentence:
    """What has been read of one."""

    drafts: list[Draft] = field(default_factory=list)
    waiting: list[Clause] = field(default_factory=list)
    """Leading places, as in "in the tunnel, …", whose order is yet to come."""
    scope: Draft | None = None
    """The order that took them. They hold for the rest of the sentence."""

    @property
    def last(self) -> Draft | None:
        return self.drafts[-1] if self.drafts else None


class _Reader:
    def __init__(self) -> None:
        self.drafts: list[Draft] = []
        self.remarks: list[str] = []
        self._references = References(self.remarks)

    def read(self, clauses: list[Clause]) -> None:
        sentence = _Sentence()
        clauses = clauses[1:] if begins_with_address(clauses) else clauses
        for clause, following in zip(clauses, [*clauses[1:], None], strict=False):
            open_order = None if sentence.waiting else sentence.last
            if open_order:
                inherit(clause, open_order)
                open_order.is_widened |= may_narrow(clause, following, open_order)
            if is_remark(clause):
                self._note(clause, sentence)
                continue
            _check_words(clause)
            if self._completes(clause, sentence):
                continue
            if open_order and is_item(clause, following, open_order):
                self._extend(clause, open_order, sentence)
            elif not leads(clause, following) and (order := order_of(clause)):
                self._add(order, clause, sentence)
            elif following and clause.has("thing") and (is_place(clause) or clause.has("give")):
                sentence.waiting.append(clause)
            elif not is_filler(clause):
                raise clause.refuse("it is not a rule about where or how to walk.")
        if sentence.waiting:
            raise sentence.waiting[0].refuse("it does not say what to do there.")
        check_conditions(clauses, sentence.drafts)
        self.drafts += sentence.drafts

    def _note(self, remark: Clause, sentence: _Sentence) -> None:
        self.remarks += [clause.text for clause in (*sentence.waiting, remark)]
        if things := remark.things():
            self._references.mentioned = [place_of(remark, things[-1])]
        sentence.waiting = []

    def _completes(self, clause: Clause, sentence: _Sentence) -> bool:
        """Whether it finishes the order before, as "30 cm from the edge" does. If so, it is added to that."""
        last = sentence.last or (self.drafts[-1] if self.drafts else None)
        if last is None or sentence.waiting:
            return False
        if clause.roles in (["less"], ["max"], ["more"]) or (clause.roles == ["everywhere"] and not last.places):
            return True
        distance = clause.amount("distance")
        if distance is None or clause.has("thing") or last.order.cancels or last.distance is not None:
            return False
        is_from_edge = clause.has("edge") and last.order.kind == "keep_in"
        is_bare = clause.has_only(*LINKS, *BOUNDS, "not", "stay", "give", "move", "leave")
        if not is_from_edge and not (sentence.last and is_bare and last.order.kind in SPATIAL):
            return False
        order = order_of(clause)
        if order and order.change:
            last.order = last.order._replace(change=order.change)
        elif last.order.change:
            raise clause.refuse('say "by" for a difference, or "to" for the new figure, in the same clause.')
        else:
            last.distance = distance
        return order is not None

    def _extend(self, clause: Clause, last: Draft, sentence: _Sentence) -> None:
        """Another item of a list: a place for the same order, with its own figure or with the same."""
        distance, speed = clause.amount("distance"), clause.amount("speed")
        has_own_figure = speed is not None or (distance is not None and not clause.has("within"))
        if clause.joiner == "but" and not has_own_figure:
            raise clause.refuse("exceptions are not supported.")
        if has_own_figure:
            draft = Draft.of(order_of_item(clause, last), clause, [])
        elif not last.places and not last.order.cancels and last.speed is None and distance is None:
            last.places = self._references.places(clause, last)
            return
        else:
            draft = replace(last, distance=last.distance if distance is None else distance)
        draft.places = self._references.places(clause, draft)
        if last.places and not clause.has(*LEADING, "over", "away"):  # "in the lane and the tunnel"
            if last.places[-1].outside and draft.order.kind not in SPATIAL:
                raise clause.refuse("a limit can hold outside only one kind of area.")
            draft.places = [
                place._replace(enters=last.places[-1].enters, is_bare=last.places[-1].is_bare) for place in draft.places
            ]
        if draft.places == last.places and draft.order == last.order and last.distance is None and last.speed is None:
            sentence.drafts.pop()
        sentence.drafts.append(draft)
        self._references.mentioned = list(dict.fromkeys(last.places + draft.places))

    def _add(self, order: Order, clause: Clause, sentence: _Sentence) -> None:
        draft, last = Draft.of(order, clause, []), sentence.last
        if clause.has("thing") or not sentence.waiting:
            draft.places = self._references.places(clause, draft)
        is_unplaced = not draft.places and not clause.has("everywhere") and not means_elsewhere(clause)
        if sentence.waiting:
            _lead_with(sentence, draft)
        elif means_elsewhere(clause):
            place_elsewhere(draft, [*self.drafts, *sentence.drafts])
        elif sentence.scope and is_unplaced:
            draft.places, draft.distance = sentence.scope.places, sentence.scope.distance
        elif last and is_unplaced and restates(draft, last):
            merge(draft, last)
            return
        elif last and is_vague_start(last, draft):
            sentence.drafts.pop()  # "be careful, slow down on the ice"
        settle_edge(draft)
        sentence.drafts.append(draft)
        self._references.mentioned = draft.places or self._references.mentioned


def _lead_with(sentence: _Sentence, draft: Draft) -> None:
    """Give the order the places that led up to it."""
    waiting, clause = sentence.waiting, draft.clause
    is_list = clause.has("it") or clause.roles[0] == "thing"
    if draft.places and not is_list and any(part.has(*LEADING) for part in waiting):
        raise clause.refuse("a rule cannot depend on two things at once.")
    leading = [place_of(part, thing) for part in waiting for thing in part.things()]
    if len(leading) > 1 and any(place.outside for place in leading):
        raise clause.refuse("a limit can hold outside only one kind of area.")
    if draft.order.kind in SPATIAL and any(place.outside for place in leading):
        raise clause.refuse("only a speed limit or a crouch can hold outside an area.")
    sentence.scope = None if draft.places else draft
    draft.places = list(dict.fromkeys(leading + draft.places))
    distances = [draft.distance, *(part.amount("distance") for part in waiting)]
    draft.distance = next((distance for distance in distances if distance is not None), None)
    sentence.waiting = []


def _check_words(clause: Clause) -> None:
    for token in clause.tokens:
        if token.role == "number":
            raise clause.refuse(f"{token.text} needs a unit, such as m, cm, ft or m/s.")
        if token.role == "unknown":
            raise clause.refuse(f'the word "{token.text}" is not known.')
