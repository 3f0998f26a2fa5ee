"""Splits words into sentences and clauses, also where the typist left the punctuation out."""

from collections.abc import Iterator
from itertools import takewhile

from safemind.common.errors import InstructionError
from safemind.semantics.language.clause import Clause
from safemind.semantics.language.tokens import Token

_ORDERING = {"avoid", "stay", "slow", "low", "gentle", "must", "distance", "speed", "may", "need"}
_MANNERS = {"speed", "slow", "low", "gentle"}


def sentences(tokens: list[Token]) -> Iterator[list[Clause]]:
    clauses = [Clause([])]
    for at, token in enumerate([*tokens, Token("split", ".", ".")]):
        last = clauses[-1]
        rest = [t.role for t in takewhile(lambda t: t.role != "split", tokens[at + 1 :]) if t.role != "idle"]
        if token.role == "block":
            raise InstructionError(f'Exceptions and time limits ("{token.text}") are not supported.')
        if token.role == "split" or (last.roles and _joins(token, rest)):
            gives_reason = rest[:1] in (["you"], ["subject"], ["that"], ["the"], ["it"]) and _ORDERING.isdisjoint(rest)
            joiner = token.label if token.role == "split" else "because" if gives_reason else ","
            if not last.roles and any(word.label != "chat" for word in last.tokens):
                raise last.refuse("it is not a rule about where or how to walk.")
            if joiner == ".":
                _refuse_questions(clauses[0], token)
                yield [clause for clause in clauses if clause.roles]
                clauses = [Clause([])]
            elif last.roles:
                clauses.append(Clause([], joiner))
            else:
                clauses[-1] = Clause([], joiner if last.joiner in (",", "and") else last.joiner)
        elif last.roles[-1:] == ["thing"] and token.role != "thing" and _ends_at_its_thing(last, token, rest):
            clauses.append(Clause([token], ","))
        else:
            last.tokens.append(token)


def _joins(token: Token, rest: list[str]) -> bool:
    """These words join clauses only sometimes: not in "not so fast"."""
    if token.text in ("while", "whilst"):
        return rest[:1] in (["stay"], ["avoid"])
    if token.text == "as":
        return rest[:1] in (["subject"], ["the"], ["it"]) and rest[1:2] != ["avoid"]
    return token.text == "so" and bool(rest) and rest[0] not in ("fast", "near", "low", "jolt")


def _ends_at_its_thing(clause: Clause, token: Token, rest: list[str]) -> bool:
    """As in "don't leave the lane don't run", and in "stay in the lane at 1 m/s", which is two orders."""
    if token.role in ("not", "avoid", "stay"):
        return bool(rest) and clause.has("not", "avoid", "stay", "follow")
    place = [role for role in clause.roles if role not in ("the", "you", "must", "thing")]
    placed = place in (["stay", "in"], ["stay", "within"], ["follow"], ["avoid"], ["stay", "out"])
    return placed and token.role != "idle" and not _MANNERS.isdisjoint([token.role, *rest])


def _refuse_questions(first: Clause, end: Token) -> None:
    inverted = first.roles[:1] in (["is"], ["must"], ["move"]) and first.has("you", "is")
    if first.roles[:1] == ["ask"] or (end.text == "?" and inverted):
        raise first.refuse("that is a question.")
