"""From an instruction to rules. Whatever is not understood refuses the whole of it."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from safemind.common.errors import InstructionError
from safemind.semantics.language.clause import Clause, Order
from safemind.semantics.language.lexicon import lexicon
from safemind.semantics.language.remarks import is_remark
from safemind.semantics.language.sentences import sentences
from safemind.semantics.language.things import THINGS
from safemind.semantics.language.tokens import tokenise
from safemind.semantics.rules import Rule

MAX_LENGTH = 1000
_HINT = 'Try "keep 1.5 m from people", "avoid the wet floor", "no faster than 0.5 m/s" or "cancel that".'
_LINKS = {"the", "that", "all", "in", "near", "around", "over", "under", "within", "from", "you", "if", "is", "subject"}
_PLACES, _SPATIAL = ("in", "near", "around", "under"), ("keep_out", "keep_in")
_BOUNDS = {"distance", "speed", "more", "less", "max", "room", "away", "edge", "everywhere", "it"}


class Reading(NamedTuple):
    rules: list[Rule]
    remarks: list[str]
    """Statements, such as reasons, and qualifiers that a wider rule covers."""


@functools.lru_cache(1024)
def thing_of(label: str) -> str:
    """The key of `THINGS` that a region's label means, or else the label in lower case."""
    words = "".join(letter if letter.isalpha() else " " for letter in label.casefold()).split()
    spans = (tuple(words[start:end]) for end in range(len(words), 0, -1) for start in range(end))
    known = (lexicon().get(span, ("", "")) for span in spans)
    plain = "_".join(words) if "_".join(words) in THINGS else {"steps": "stairs"}.get(" ".join(words))
    return plain or next((thing for role, thing in known if role == "thing"), label.casefold())


def read_instruction(text: str, labels: Iterable[str] = ()) -> Reading:
    """`labels` are regions' own names, which it may then use."""
    try:
        if not isinstance(text, str) or len(text) > MAX_LENGTH:
            raise InstructionError(f"An instruction must be text of at most {MAX_LENGTH:,} characters.")
        reader = _Reader()
        for sentence in sentences(tokenise(text, labels)):
            reader.read(sentence)
        if not reader.drafts:
            raise InstructionError("It holds no rule.")
        rules = [rule for draft in reader.drafts for rule in draft.rules()]
    except InstructionError as error:
        raise InstructionError(f"Not understood, so nothing changed. {error} {_HINT}") from None
    return Reading(_without_repeats(rules), reader.remarks)


def _without_repeats(rules: list[Rule]) -> list[Rule]:
    """Of two on end that say the same, the one with the figure stays."""
    kept: list[Rule] = []
    for rule in rules:
        if kept and rule in (kept[-1], replace(kept[-1], distance=None, speed=None)):
            continue
        if kept and kept[-1] == replace(rule, distance=None, speed=None):
            kept.pop()
        kept.append(rule)
    return kept


@dataclass
class _Draft:
    order: Order
    clause: Clause
    labels: list[str]
    distance: float | None
    speed: float | None

    def rules(self) -> Iterator[Rule]:
        (kind, cancels), clause = self.order, self.clause
        spatial = kind in _SPATIAL and not (cancels and clause.has("all") and clause.has("rule"))
        if not self.labels and (spatial or (self.distance is not None and not cancels)):
            raise clause.refuse(
                f"it names no known thing. These are known: {', '.join(t.spoken for t in THINGS.values())}."
            )
        if kind == "slow" and not cancels and clause.tokens[0].text == "approach":
            raise clause.refuse('the robot does not approach things. For a limit, say "go slowly near …".')
        if self.labels and kind == "hurry":
            raise clause.refuse("going fast cannot be tied to a place.")
        if kind == "keep_in" and any(label in THINGS and not THINGS[label].is_area for label in self.labels):
            raise clause.refuse("the robot can only be kept inside an area. It does not follow or approach things.")
        if not cancels and (
            self.speed is not None and kind != "slow" or self.distance is not None and kind == "gentle"
        ):
            raise clause.refuse("its figure does not fit it. Give each order its own sentence.")
        if kind == "gentle" and self.labels and not cancels:
            kind = "slow"
        kind = "all" if kind == "last" and self.labels else kind
        labels: list[str | None] = [*self.labels]
        for label in labels or [None]:
            if cancels:
                yield Rule("cancel", label, what=kind)
            else:
                yield Rule(kind, label, self.distance, self.speed, words=clause.text)  # type: ignore[arg-type]


class _Reader:
    def __init__(self) -> None:
        self.drafts: list[_Draft] = []
        self.remarks: list[str] = []
        self._mentioned: list[str] = []

    def read(self, sentence: list[Clause]) -> None:
        first, waiting, scope = len(self.drafts), list[Clause](), None
        for at, clause in enumerate(sentence):
            if (
                at == 0
                and clause.text == "robot"
                and len(sentence) > 1
                and sentence[1].roles[0] not in ("thing", "distance")
            ):
                continue  # a form of address
            last = self.drafts[-1] if len(self.drafts) > first else None
            if last and not waiting:
                _inherit(clause, last)
            if is_remark(clause):
                self.remarks += [part.text for part in (*waiting, clause)]
                self._mentioned = [label for _, label in clause.things()][-1:] or self._mentioned
                waiting = []
                continue
            _check_words(clause)
            if self.drafts and not waiting and self._qualifies(clause, self.drafts[-1], last is not None):
                continue
            following = sentence[at + 1] if at + 1 < len(sentence) else None
            bare = set(clause.roles) <= _LINKS | _BOUNDS | {"thing"} and clause.has("thing")
            leads = (
                clause.has("in", "near", "around", "within", "if") and following and not following.has("thing", "it")
            )
            if bare and last and not waiting and not (leads and following and not is_remark(following)):
                self._continue(clause, last)
                continue
            is_scope = (
                bare and following and not clause.has("speed") and (leads or not clause.has("distance", "room", "away"))
            )
            order = None if is_scope or (clause.has("if") and leads and _only_scope(clause)) else clause.order()
            if order is None:
                if (
                    not clause.has("thing")
                    and set(clause.roles) <= _LINKS | {"must", "it", "rule"}
                    and "it" not in clause.roles[1:]
                ):
                    continue
                if not following or not clause.has("thing") or not (_only_scope(clause) or clause.has("give")):
                    raise clause.refuse("it is not a rule about where or how to walk.")
                waiting.append(clause)
                continue
            scope = self._add(order, clause, waiting, scope, last)
            waiting = []
        if waiting:
            raise waiting[0].refuse("it does not say what to do there.")

    def _add(
        self, order: Order, clause: Clause, waiting: list[Clause], scope: _Draft | None, last: _Draft | None
    ) -> _Draft | None:
        """Returns the leading place, as in "in the tunnel, …", which holds for the rest of the sentence."""
        placed = [label for part in waiting for _, label in part.things()]
        labels = [] if placed and not clause.has("thing") else self._labels(clause, order)
        draft = _Draft(order, clause, placed + labels, clause.amount("distance"), clause.amount("speed"))
        if waiting:
            listed = clause.has("it") or clause.roles[0] == "thing"
            if labels and any(part.has("in", "near", "around", "within", "if") for part in waiting) and not listed:
                raise clause.refuse("a rule cannot depend on two things at once.")
            distances = [part.amount("distance") for part in (clause, *waiting)]
            draft.labels, draft.distance = (
                list(dict.fromkeys(draft.labels)),
                next((d for d in distances if d is not None), None),
            )
            scope = None if labels else draft
        elif scope and not labels and not clause.has("everywhere"):
            draft.labels, draft.distance = scope.labels, scope.distance
        elif last and not labels and last.order == order and not clause.has("everywhere") and clause.joiner != "but":
            if draft.speed is None or last.speed is None:
                last.speed = last.speed if draft.speed is None else draft.speed
                return scope
        elif (
            last
            and last.order == order == Order("slow")
            and not last.labels
            and last.speed is None
            and not last.clause.has("everywhere")
        ):
            self.drafts.pop()
        if order.kind == "keep_out" and clause.has("edge") and not order.cancels:
            if not draft.labels:
                draft.labels = ["drop"]
            elif set(draft.labels) <= {"corridor", "inspection_area", "tunnel"}:
                draft.order = Order("keep_in")
        self.drafts.append(draft)
        self._mentioned = draft.labels or self._mentioned
        return scope

    def _labels(self, clause: Clause, order: Order) -> list[str]:
        things, roles = clause.things(), clause.roles
        if order.kind == "gentle" and clause.has("load", "fragile", "jolt"):
            return []
        if len(things) > 1:
            if order.cancels or order.kind == "keep_in" or clause.has("if"):
                raise clause.refuse("a rule cannot depend on two things at once.")
            verb = next(
                (at for at, token in enumerate(clause.tokens) if token.role in ("avoid", "from", "away", "out")), 0
            )
            chosen = next((thing for thing in things if thing[0] > verb), things[0])
            others = [clause.tokens[at].text for at, _ in things if at != chosen[0]]
            between = clause.tokens[things[0][0] : things[-1][0]]
            qualified = any(token.role in _PLACES or token.text == "of" for token in between) or roles[0] in _PLACES
            if not qualified:
                return [label for _, label in things]
            self.remarks.append(f"the rule holds everywhere, not only at the {' or '.join(others)}")
            return [chosen[1]]
        if things:
            return [things[0][1]]
        texts, pairs = [token.text for token in clause.tokens], set(zip(roles, roles[1:], strict=False))
        refers = not pairs.isdisjoint((role, "it") for role in (*_PLACES, "over", "distance")) or "do it" in clause.text
        if refers or {"them", "there"} & set(texts) or (order.kind in _SPATIAL and not clause.has("edge", "rule")):
            if not self._mentioned:
                raise clause.refuse("it names no known thing.")
            return self._mentioned
        # As in "slow down in the loading bay", whose words are known but name nothing.
        if len(roles) > 2 and roles[-2] in _PLACES and roles[-1] in ("the", "that") and order.kind != "gentle":
            raise clause.refuse("it names no known thing.")
        return []

    def _qualifies(self, clause: Clause, last: _Draft, same_sentence: bool) -> bool:
        """A clause such as "30 cm from the edge" completes the one before."""
        if clause.roles in (["everywhere"], ["less"], ["max"], ["more"]) and not (
            last.labels and clause.has("everywhere")
        ):
            return True
        if clause.has("thing") or last.order.cancels:
            return False
        distance = clause.amount("distance")
        if clause.has("edge") and last.order.kind == "keep_in" and distance is not None and last.distance is None:
            last.distance = distance
            return clause.order() is not None
        if not same_sentence or not set(clause.roles) <= _LINKS | _BOUNDS | {"not", "stay", "give", "move", "leave"}:
            return False
        if distance is not None and last.distance is None and last.order.kind in ("keep_out", "keep_in"):
            last.distance = distance
            return clause.order() is not None
        return False

    def _continue(self, clause: Clause, last: _Draft) -> None:
        """Another item of a list."""
        if clause.joiner == "but":
            raise clause.refuse("exceptions are not supported.")
        distance, speed = clause.amount("distance"), clause.amount("speed")
        if distance is not None and speed is None and not clause.has("within"):
            draft = _Draft(clause.order() or last.order, clause, [], distance, None)
        elif speed is not None:
            draft = _Draft(clause.order() or last.order, clause, [], distance, speed)
        elif not last.labels and not last.order.cancels and last.speed is None and distance is None:
            last.labels = self._labels(clause, last.order)
            return
        else:
            draft = replace(last, distance=last.distance if distance is None else distance)
        draft.labels = self._labels(clause, draft.order)
        if draft.labels == last.labels and draft.order == last.order and last.distance is None:
            self.drafts.pop()
        self.drafts.append(draft)
        self._mentioned = list(dict.fromkeys(last.labels + draft.labels))


def _only_scope(clause: Clause) -> bool:
    return set(clause.roles) <= _LINKS | _BOUNDS | {"thing", "move", "enter"} and (
        clause.has("if") or not clause.has("move", "enter") or any(t.text.endswith("ing") for t in clause.tokens)
    )


def _inherit(clause: Clause, last: _Draft) -> None:
    """In "don't run or climb the stairs", the negation covers both."""
    excepts = clause.tokens[0].text == "not" and clause.has("thing") and last.order != Order("keep_in")
    if excepts and not clause.has("move", "enter", "leave", "stay", "fast", "exceed", "more", "less"):
        raise clause.refuse("exceptions are not supported.")
    verbal = not set(clause.roles) <= _LINKS | _BOUNDS | {"thing"}
    if verbal and not clause.has("not", "you", "subject") and (clause.joiner == "or" or clause.roles[0] == "the"):
        if last.order.cancels:
            clause.inherited = set() if clause.has("is") else {"release"}
        elif last.clause.has("not") and clause.joiner == "or":
            clause.inherited = {"not"}


def _check_words(clause: Clause) -> None:
    for token in clause.tokens:
        if token.role == "number":
            raise clause.refuse(f"{token.text} needs a unit, such as m, cm, ft or m/s.")
        if token.role == "unknown":
            raise clause.refuse(f'the word "{token.text}" is not known.')
