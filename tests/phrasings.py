"""Scores the reader on phrasings with a context: `python tests/phrasings.py FILE`.

Rules are compared by what they do at probe points, with none of the rule book's own logic.
"""

import json
import math
import sys
from collections import Counter
from pathlib import Path

from safemind.command_filter.instructions import follow
from safemind.command_filter.language.things import THINGS
from safemind.command_filter.rule_book import RuleBook
from safemind.command_filter.rules import Rule
from safemind.runtime import InstructionError

GAPS = (-1, 0.05, 0.75, 1.25, 1.75, 2.5, 3.5, 4.5, 20)
"""From the one thing that is about, to the robot. The first is inside it."""


def binds(rule, label, gap):
    if rule.label is None:
        return True
    is_near = rule.label == label and gap <= ((0 if rule.outside else 0.1) if rule.distance is None else rule.distance)
    return is_near != rule.outside


def protections(rules, labels):
    """Numbers that are larger the safer the robot is."""
    found = {kind: any(rule.kind == kind for rule in rules) for kind in ("stop", "gentle")}
    for label in (*labels, "anything else"):
        usual = THINGS[label].margin if label in THINGS else None
        for kind, vague, absent in (("keep_out", usual or 0, usual or -1), ("keep_in", 0, -1)):
            own = [rule.distance for rule in rules if (rule.kind, rule.label) == (kind, label)]
            found[kind, label] = max((vague if distance is None else distance for distance in own), default=absent)
        for gap in GAPS:
            binding = [rule for rule in rules if binds(rule, label, gap)]
            found["speed", label, gap] = -min(
                (r.top_speed for r in binding if r.top_speed is not None), default=math.inf
            )
            found["crouch", label, gap] = any(rule.kind == "crouch" for rule in binding)
    return found


def is_looser(rules, others):
    """Anywhere."""
    labels = {rule.label for rule in (*rules, *others)} - {None}
    ours, theirs = protections(rules, labels), protections(others, labels)
    return any(ours[key] < theirs[key] - 1e-4 for key in ours)


def wanted(labelled, rules):
    """A figure that is labelled only as above or below another is taken from `rules`, if one there fits."""
    for fields in labelled:
        for figure, bound in [(name, value) for name, value in fields.items() if isinstance(value, dict)]:
            low, high = bound.get("above", 0) + 1e-3, bound.get("below", 99) - 1e-3
            given = [getattr(r, figure) for r in rules if (r.kind, r.label) == (fields["kind"], fields.get("label"))]
            fitting = [value for value in given if value is not None and low <= value <= high]
            fields = fields | {figure: fitting[0] if fitting else low if "above" in bound else high}
        yield Rule(**fields)


def verdict(case):
    """Right, refused, stricter or looser. To accept what no rule can say counts as looser, unless it is a stop."""
    before = tuple(Rule(**fields) for fields in case["before"])
    try:
        book, _ = follow(RuleBook(before), case["text"], (), can_crouch=True)
    except InstructionError:
        return "refused"
    if case["after"] is None:
        return "stricter" if book.stopped and not is_looser(book.rules, before) else "looser"
    after = list(wanted(case["after"], book.rules))
    return "looser" if is_looser(book.rules, after) else "stricter" if is_looser(after, book.rules) else "right"


def cases(path):
    return [json.loads(line) for line in Path(path).read_text("utf-8").splitlines()]


def score(path):
    """The count of each verdict, for those that are expressible and for those that are not."""
    return Counter((case["after"] is not None, verdict(case)) for case in cases(path))


if __name__ == "__main__":
    for (expressible, name), count in sorted(score(sys.argv[1]).items(), reverse=True):
        print("expressible" if expressible else "not expressible", name, count)
