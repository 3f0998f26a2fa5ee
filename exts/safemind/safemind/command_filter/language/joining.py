"""What the orders of one sentence take from each other: a negation, a figure, a change or a condition."""

from safemind.command_filter.language.clause import Clause
from safemind.command_filter.language.clause_kinds import BOUNDS, LINKS
from safemind.command_filter.language.drafts import Draft
from safemind.command_filter.language.orders import Order, order_of
from safemind.command_filter.language.places import Place
from safemind.command_filter.rules import SPATIAL

_WITH_EDGES = {"corridor", "inspection_area", "tunnel"}
"""To keep from the edge of one of these is to stay in it."""


def inherit(clause: Clause, last: Draft) -> None:
    """In "don't run or climb the stairs", the negation covers both."""
    excepts = clause.tokens[0].text == "not" and clause.has("thing")
    if excepts and not clause.has("move", "enter", "leave", "stay", "fast", "exceed", "more", "less"):
        # "Stay on the path, not the grass" and "you may cross the grass, but not the mud" forbid the second.
        if last.order not in (Order("keep_in"), Order("keep_out", cancels=True)):
            raise clause.refuse("exceptions are not supported.")
        clause.inherited = {"move"}
    has_verb = not clause.has_only(*LINKS, *BOUNDS, "thing")
    stands_alone = clause.has("not", "you", "subject")
    if has_verb and not stands_alone and (clause.joiner == "or" or clause.roles[0] == "the"):
        if last.order.cancels:
            clause.inherited = set() if clause.has("is") else {"release"}
        elif last.clause.has("not") and clause.joiner == "or":
            clause.inherited = {"not"}


def order_of_item(clause: Clause, last: Draft) -> Order:
    order = order_of(clause) or last.order._replace(change=None)
    change = last.order.change
    if order.change or not (change and change.stated) or order.kind != last.order.kind:
        return order
    # In "an extra 1 m from people and 0.5 m from carts", the difference is the cautious reading of the second.
    if order.kind in SPATIAL and change.plus > 0:
        return order._replace(change=change._replace(plus=clause.amount("distance") or 0.0))
    raise clause.refuse("say whether that is a difference too, or the new figure, in a sentence of its own.")


def restates(draft: Draft, last: Draft) -> bool:
    """As the second clause of "slow down on the ice, 0.3 m/s" does."""
    same = (draft.order.kind, draft.order.cancels, draft.order.loosens) == (*last.order[:2], last.order.loosens)
    return same and draft.clause.joiner != "but" and not (_has_figure(draft) and _has_figure(last))


def merge(draft: Draft, last: Draft) -> None:
    if _has_figure(draft):
        # "Slow down, 0.5 m/s" only tightens.
        last.is_widened |= last.order.change is not None and draft.order.change is None
        last.order, last.speed = draft.order, draft.speed
    elif not _has_figure(last):
        last.order = last.order if last.order.change else draft.order


def is_vague_start(last: Draft, draft: Draft) -> bool:
    """As "be careful" is before "slow down on the ice". In "go slowly, 0.2 m/s on the ice" both hold."""
    both_slow = all(one.order.kind == "slow" and not one.order.loosens for one in (last, draft))
    warns = any(one.clause.says("careful", "caution", "take care") for one in (last, draft))
    is_vague = not last.places and not _has_figure(last) and not last.clause.has("everywhere")
    return both_slow and warns and is_vague and bool(draft.places)


def settle_edge(draft: Draft) -> None:
    """An edge of nothing is a drop. To keep from the edge of a lane is to stay in it."""
    if draft.order.kind == "keep_out" and draft.clause.has("edge") and not draft.order.cancels:
        if not draft.places:
            draft.places = [Place("drop")]
        elif set(draft.labels) <= _WITH_EDGES:
            draft.order = draft.order._replace(kind="keep_in")


def check_conditions(clauses: list[Clause], drafts: list[Draft]) -> None:
    """The robot cannot watch for a condition. A rule may hold without its condition, but is never lifted without."""
    conditions = [clause for clause in clauses if clause.has("if") and not clause.has("thing")]
    for draft in drafts if conditions else []:
        if draft.order.loosens or draft.order.kind == "stop":
            raise conditions[0].refuse("conditions are not supported.")
        draft.is_widened = True


def _has_figure(draft: Draft) -> bool:
    return draft.speed is not None or bool(draft.order.change and draft.order.change.stated)
