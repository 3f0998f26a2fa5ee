"""The reply to an instruction. It is made from the rules in force before and after, and never from the words typed."""

from collections.abc import Collection, Iterator, Sequence

from safemind.command_filter.duties import Binding, bindings
from safemind.command_filter.language.things import spoken
from safemind.command_filter.rule_book import Outcome, RuleBook, Rules, is_same_subject
from safemind.command_filter.rules import SPATIAL, Rule


def echo(before: RuleBook, after: RuleBook, outcomes: Sequence[Outcome], labels: Collection[str]) -> str:
    """`labels` are those of the regions that are set."""
    asked = tuple(rule for outcome in outcomes for rule in outcome.asked)
    said = [
        *_cancelled(before.rules, after.rules, asked),
        *(sentence for outcome in outcomes for sentence in _outcome(outcome, after.rules, len(outcomes) == 1)),
        *_replaced(before.rules, after.rules, asked),
        *_regions(before.rules, after.rules, outcomes, sorted(labels)),
    ]
    if before.stopped and after.stopped and not any(outcome.request.rule.kind == "stop" for outcome in outcomes):
        said.append('It is still stopped, until told to "go on".')
    return " ".join(dict.fromkeys(said)) or "There was no such instruction to cancel, and the rules are as they were."


def _outcome(outcome: Outcome, rules: Rules, alone: bool) -> Iterator[str]:
    order, change, _ = outcome.request
    for rule in outcome.asked:
        yield from _in_force(rule, rules)
        if change and rule.kind in SPATIAL and rule.distance is None:
            yield "No distance has been stated to change, so state one if the usual margin is too small."
    if order.kind == "hurry" and not outcome.asked and not any(r.kind == "slow" and not r.label for r in rules):
        yield "Go as fast as commanded. Every other rule still holds."
    if order.what == "stop":
        if alone and not outcome.removed:
            yield "It was not stopped."
    elif order.kind == "cancel":
        if not outcome.removed and order.what != "last":
            yield "There was no such instruction to cancel."
        alike = [
            rule for rule in rules if order.label and rule.label == order.label and order.what in ("all", rule.kind)
        ]
        alike += [rule for rule in rules if order.label and not rule.label and rule.kind == order.what]
        yield from (f"Still in force{_said_of(rule)}: {rule}" for rule in alike)


def _in_force(rule: Rule, rules: Rules) -> Iterator[str]:
    """The rule, or the stricter one that holds in its place. Nothing, if a later request took it back."""
    stricter = [other for other in rules if other.covers(rule) and not rule.covers(other)]
    if stricter:
        strictest = next(one for one in stricter if not any(o.covers(one) and not one.covers(o) for o in stricter))
        yield str(strictest)
        yield f'That rule{_said_of(strictest)} is stricter than "{str(rule)[:-1]}", and holds in its place.'
    elif any(other.covers(rule) for other in rules):
        yield str(rule)
        if rule.distance is not None and rule.distance < rule.usual_margin and rule in rules:
            yield f"With no instruction it keeps about {rule.usual_margin:g} m from {spoken(rule.label or '')}."


def _said_of(rule: Rule) -> str:
    return f' (said of "{rule.name}")' if rule.name else ""


def _cancelled(before: Rules, after: Rules, asked: Rules) -> Iterator[str]:
    """Every rule that has gone with no heir, and every one that an undo has brought back."""
    for old in (rule for rule in before if rule not in after and not _has_heir(rule, after, asked)):
        yield "Going on." if old.kind == "stop" else f"Cancelled: {old}"
    yield from (f"Again in force: {rule}" for rule in after if rule not in before and rule not in asked)


def _replaced(before: Rules, after: Rules, asked: Rules) -> Iterator[str]:
    """Every rule that has a new figure, unless that is known to be stricter."""
    for old in (rule for rule in before if rule not in after and _has_heir(rule, after, asked)):
        if not any(new.covers(old) for new in after):
            yield f"Loosened from: {old}"
        elif old.kind == "keep_out" and old.distance is None:
            yield f"In place of: {old}"  # whose margin was the encoder's, and may have been wider


def _has_heir(old: Rule, after: Rules, asked: Rules) -> bool:
    return any(new in after and is_same_subject(new, old) for new in asked)


def _regions(before: Rules, after: Rules, outcomes: Sequence[Outcome], labels: Sequence[str]) -> Iterator[str]:
    """What the rules mean for the regions, beyond what they say."""
    bound = {label: bindings(after, label, has_ceiling=False) for label in labels}
    for label in labels:
        was_avoided, is_avoided = _avoided(bindings(before, label, has_ceiling=False)), _avoided(bound[label])
        if any(binding.default for binding in was_avoided) and not is_avoided:
            yield f'It may now enter "{label}".'
        elif not was_avoided and any(binding.default for binding in is_avoided):
            yield f'It keeps clear of "{label}" again.'
    for request, asked, _ in outcomes:
        order = request.rule
        if order.label and order.what in ("all", "keep_out"):
            for binding in bindings(after, order.label, has_ceiling=False):
                if binding.default:
                    thing = spoken(binding.rule.label or "")
                    yield f"It still keeps clear of {thing} unless those regions are removed."
        for rule in (rule for rule in asked if rule.label and rule in after):
            places = [label for label in labels if any(binding.rule == rule for binding in bound[label])]
            if not places:
                everywhere = ", so that rule holds everywhere" if rule.outside else ""
                yield f"No region is marked as {spoken(rule.label or '')} yet{everywhere}."
            if rule.kind != "keep_out":
                avoided = (binding for label in places for binding in _avoided(bound[label]))
                yield from (f"It still keeps clear of {spoken(binding.rule.label or '')}." for binding in avoided)


def _avoided(found: Sequence[Binding]) -> list[Binding]:
    return [binding for binding in found if binding.rule.kind == "keep_out"]
