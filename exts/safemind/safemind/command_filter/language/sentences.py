"""Splits words into sentences and clauses, also where the typist left the punctuation out."""

from collections.abc import Iterator
from itertools import takewhile

from safemind.command_filter.language.clause import Clause
from safemind.command_filter.language.tokens import Token
from safemind.common.errors import InstructionError

_ORDERING = {"avoid", "stay", "slow", "low", "gentle", "must", "distance", "speed", "may", "need"}
_MANNERS = {"speed", "slow", "low", "gentle"}
_FIGURES = ("speed", "distance")
_EXCEPTING = ("except", "excepting", "excluding", "apart from", "other than", "aside from", "save for", "unless")
_HINTS_AT_CHANGE = ("extra", "more")


def sentences(tokens: list[Token]) -> Iterator[list[Clause]]:
    clauses, tokens = [Clause([])], _with_exceptions(_without_old_figures(tokens))
    for at, token in enumerate([*tokens, Token("split", ".", ".")]):
        last = clauses[-1]
        rest = [t.role for t in takewhile(lambda t: t.role != "split", tokens[at + 1 :]) if t.role != "idle"]
        if token.role == "block":
            raise InstructionError(f'Exceptions and time limits ("{token.text}") are not supported.')
        if token.role == "split" or (last.roles and _joins(last, token, rest)):
            gives_reason = rest[:1] in (["you"], ["subject"], ["that"], ["the"], ["it"]) and _ORDERING.isdisjoint(rest)
            joiner = token.label if token.role == "split" else "because" if gives_reason else ","
            if not last.roles and any(word.label != "chat" or word.text in _HINTS_AT_CHANGE for word in last.tokens):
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


def _without_old_figures(tokens: list[Token]) -> list[Token]:
    """Leaves out the 0.8 of "from 0.8 m/s to 0.5 m/s", of "0.5 m/s, not 0.8 m/s" and of "instead of 0.8 m/s"."""
    dropped: set[int] = set()
    for at in (at for at, token in enumerate(tokens) if token.role in _FIGURES and at):
        figure, before, after = tokens[at].role, tokens[:at], tokens[at + 1 : at + 3]
        texts, ends = [token.text for token in before], not after or after[0].role == "split"
        has_new = any(token.role == figure for token in before)
        if texts[-1] == "from" and len(after) == 2 and (after[0].text, after[1].role) == ("to", figure):
            dropped |= {at - 1, at}
        elif has_new and ends and texts[-2:] in ([",", "not"], ["and", "not"], ["instead", "of"], ["rather", "than"]):
            dropped |= {at - 2, at - 1, at}
    return [token for at, token in enumerate(tokens) if at not in dropped]


def _with_exceptions(tokens: list[Token]) -> list[Token]:
    """In "everywhere but in the lane" and "unless you are in the lane", one word gets the role "except"."""
    marked: list[Token] = []
    for at, token in enumerate(tokens):
        rest = [t.role for t in takewhile(lambda t: t.role != "split", tokens[at + 1 :])]
        rest = [role for role in rest if role not in ("idle", "the", "you", "is", "subject", "if")]
        after_everywhere = bool(marked) and marked[-1].role == "everywhere"
        is_place = rest in (["in", "thing"], ["within", "thing"]) or (after_everywhere and rest == ["thing"])
        if is_place and (token.text in _EXCEPTING or (token.text == "but" and after_everywhere)):
            marked = marked[:-1] if marked and marked[-1].text == "," else marked
            token = token._replace(role="except")
        marked.append(token)
    return marked


def _joins(clause: Clause, token: Token, rest: list[str]) -> bool:
    """These words join clauses only sometimes: not in "not so fast"."""
    if token.text in ("while", "whilst"):
        return rest[:1] in (["stay"], ["avoid"])
    if token.text == "as":
        compares = [word.text for word in clause.tokens[-2:-1]] == ["as"]  # "as fast as the cart"
        return rest[:1] in (["subject"], ["the"], ["it"]) and rest[1:2] != ["avoid"] and not compares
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
    if first.roles[:1] == ["ask"] or (end.text == "?" and (inverted or first.has("resume"))):
        raise first.refuse("that is a question.")
