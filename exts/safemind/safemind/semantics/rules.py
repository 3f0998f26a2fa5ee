"""What instructions mean, and which of them are in force."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from safemind.semantics.language.things import THINGS, spoken

Kind = Literal["keep_out", "keep_in", "slow", "crouch", "gentle", "hurry", "cancel"]
CAREFUL_SPEED, GENTLE_SPEED = 0.4, 0.5
"""[m/s]"""
GENTLE_ACCELERATION = 1.0
"""Of the velocity averaged over a stride [m/s²]."""
MAX_RULES = 64


@dataclass(frozen=True)
class Rule:
    kind: Kind
    label: str | None = None
    """A key of `THINGS`, or a region's own label."""
    distance: float | None = None
    speed: float | None = None
    what: str | None = None
    """For a cancellation: "all", "last" or a kind."""
    words: str = field(default="", compare=False)
    """The clause as it was typed, for the encoder."""
    outside: bool = False

    @property
    def admits(self) -> bool:
        return self.kind == "keep_in"

    @property
    def top_speed(self) -> float | None:
        if self.kind == "slow":
            return CAREFUL_SPEED if self.speed is None else self.speed
        return GENTLE_SPEED if self.kind == "gentle" else None

    def __str__(self) -> str:
        thing, distance = spoken(self.label or ""), "" if self.distance is None else f"{self.distance:.4g} m"
        if self.kind == "keep_out":
            return f"Keep at least {distance} from {thing}." if distance else f"Keep clear of {thing}."
        if self.kind == "keep_in":
            return f"Stay inside {thing}" + (f", at least {distance} from the edge." if distance else ".")
        where = "" if not self.label else f" within {distance} of {thing}" if distance else f" at {thing}"
        if self.kind == "slow":
            return f"Go no faster than {self.top_speed:.4g} m/s{where}."
        if self.kind == "crouch":
            return f"Walk low{where}."
        return f"Move smoothly, at {GENTLE_SPEED:g} m/s at most."


def default_rule(label: str, has_ceiling: bool) -> Rule | None:
    """What applies to a region that no instruction names. A thing that is not known is avoided."""
    if has_ceiling:
        return Rule("crouch", label)
    return Rule("keep_out", label) if label not in THINGS or THINGS[label].margin else None


class RuleBook:
    def __init__(self) -> None:
        self.rules: tuple[Rule, ...] = ()
        self._before: list[tuple[Rule, ...]] = []
        """The rules as they stood before each instruction that added any."""

    @property
    def stopped(self) -> bool:
        return False

    def copy(self) -> "RuleBook":
        other = RuleBook()
        other.rules, other._before = self.rules, list(self._before)
        return other

    def apply(self, rules: Sequence[Rule]) -> str:
        """Returns what changed, in plain words."""
        said, noted = [], False
        for rule in rules:
            if rule.kind in ("cancel", "hurry"):
                said.append(self._cancel(rule))
                continue
            if not noted:
                self._before, noted = [*self._before[-MAX_RULES:], self.rules], True
            self.rules = (*(old for old in self.rules if not _replaces(rule, old)), rule)
            said.append(str(rule))
        return " ".join(said)

    def _cancel(self, order: Rule) -> str:
        before = self.rules
        if order.what == "last":
            # An undo brings back what the instruction replaced, and nothing that was cancelled since.
            earlier = self._before.pop() if self._before else before
            added = [rule for rule in before if rule not in earlier]
            self.rules = tuple(old for old in earlier if old in before or any(_replaces(new, old) for new in added))
        else:
            named = [rule for rule in before if _cancels(order, rule)]
            # "Lift the speed limit" means the general one, if there is one, and not those near things.
            general = [rule for rule in named if rule.label is None and order.what != "all"]
            self.rules = tuple(rule for rule in before if rule not in (general or named))
        gone, back = [rule for rule in before if rule not in self.rules], [r for r in self.rules if r not in before]
        if order.what != "last":
            self._before = [past for past in self._before if any(rule not in past for rule in self.rules)]
        said = [f"Cancelled: {rule}" for rule in gone] + [f"Again in force: {rule}" for rule in back]
        if order.kind == "hurry":
            return " ".join([*said, "Go as fast as commanded. Every other rule still holds."])
        if order.label and order.what in ("all", "keep_out") and default_rule(order.label, False):
            said.append(f"It still keeps clear of {spoken(order.label)} unless those regions are removed.")
        return " ".join(said if gone else ["There was no such instruction to cancel.", *said])


def _replaces(new: Rule, old: Rule) -> bool:
    """A new figure replaces an old one. A rule without a figure leaves a stated one standing."""
    if (new.kind, new.label) != (old.kind, old.label):
        return False
    if new.kind == "slow":
        return new.distance == old.distance and (new.speed is not None or old.speed is None)
    return new.distance is not None or old.distance is None


def _cancels(order: Rule, rule: Rule) -> bool:
    if order.kind == "hurry":
        return rule.kind == "slow" and rule.label is None
    return order.what in ("all", rule.kind) and order.label in (None, rule.label)
