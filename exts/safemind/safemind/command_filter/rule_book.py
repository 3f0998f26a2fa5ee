"""Which rules are in force, and what each request does to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from safemind.command_filter.language.quantities import LARGEST
from safemind.command_filter.language.things import spoken
from safemind.command_filter.rules import CAREFUL_SPEED, SPATIAL, Change, Request, Rule
from safemind.common.errors import InstructionError

MAX_RULES = 64
_UNDOS = 64

Rules = tuple[Rule, ...]


class Outcome(NamedTuple):
    """What came of one request."""

    request: Request
    asked: Rules
    """The rules that it asks for, with their figures worked out."""
    removed: Rules


@dataclass(frozen=True)
class RuleBook:
    rules: Rules = ()
    earlier: tuple[Rules, ...] = ()
    """The rules as they stood before each instruction."""

    @property
    def stopped(self) -> bool:
        return any(rule.kind == "stop" for rule in self.rules)

    def after(self, requests: Sequence[Request]) -> tuple["RuleBook", list[Outcome]]:
        """The book after one instruction."""
        rules, earlier, outcomes = self.rules, self.earlier, list[Outcome]()
        own: list[Rule] = []  # what the instruction has asked for since it began, or since its last undo
        noted = False
        for request in requests:
            before, asked = rules, tuple[Rule, ...]()
            if request.rule.what == "last":
                rules, earlier, own, noted = earlier[-1] if earlier else rules, earlier[:-1], [], False
            else:
                earlier, noted = earlier if noted else (*earlier[1 - _UNDOS :], rules), True
                if request.rule.kind in ("cancel", "hurry") and not request.change:
                    rules = _without(request.rule, rules)
                else:
                    asked = _worked_out(request.rule, request.change, rules) if request.change else (request.rule,)
                for rule in asked:
                    rules = _with(rule, rules, request.may_loosen, own)
                    own.append(rule)
            outcomes.append(Outcome(request, asked, tuple(rule for rule in before if rule not in rules)))
        if len(rules) > MAX_RULES + any(rule.kind == "stop" for rule in rules):
            raise InstructionError(f"That would pass the limit of {MAX_RULES} rules. Cancel some first.")
        return RuleBook(rules, earlier), outcomes


def is_same_subject(one: Rule, other: Rule) -> bool:
    """Whether they differ only in their figure, or in the operator's word for the thing."""
    same_reach = one.kind in SPATIAL or one.distance == other.distance
    return (one.kind, one.label, one.outside) == (other.kind, other.label, other.outside) and same_reach


def _with(new: Rule, rules: Rules, may_loosen: bool, protected: Sequence[Rule]) -> Rules:
    """A new figure replaces an old one. It loosens only a rule that an earlier instruction gave in the same word."""
    has_figure = (new.distance if new.kind in SPATIAL else new.speed) is not None

    def is_replaced(old: Rule) -> bool:
        if not is_same_subject(new, old):
            return False
        if new.kind == "keep_out" and not has_figure:
            return old == new and old.words == new.words  # other words may have got a wider margin from the encoder
        if new.covers(old):
            return new.name in ("", old.name)
        return new.name == old.name and has_figure and may_loosen and old not in protected

    kept = tuple(old for old in rules if not is_replaced(old))
    alike = (old for old in kept if is_same_subject(new, old) and old.name == new.name and old.enters >= new.enters)
    is_idle = any(old.covers(new) for old in alike)
    return kept if is_idle and (has_figure or new.kind != "keep_out") else (*kept, new)


def _without(order: Rule, rules: Rules) -> Rules:
    if order.kind == "hurry":
        return tuple(rule for rule in rules if rule.kind != "slow" or rule.label)
    named = [rule for rule in rules if _is_cancelled(order, rule)]
    # "Lift the speed limit" means the general one, if there is one, and not those near things.
    general = [rule for rule in named if rule.label is None and order.what != "all"]
    return tuple(rule for rule in rules if rule not in (general or named))


def _is_cancelled(order: Rule, rule: Rule) -> bool:
    if order.what not in ("all", rule.kind):
        return False
    if order.label is None:
        return True
    same_side = order.outside == rule.outside or (order.what == "all" and not order.outside)
    return order.label == rule.label and same_side and _names(order, rule)


def _names(order: Rule, rule: Rule) -> bool:
    """The word "vehicles" names a rule about forklifts, and "ramp" one about the steep ramp."""
    return not order.name or f" {rule.name}".endswith(f" {order.name}")


def _worked_out(rule: Rule, change: Change, rules: Rules) -> Rules:
    """The rules that a relative change asks for."""
    if rule.kind in SPATIAL:
        return (_changed_distance(rule, change, rules),)
    rule = replace(rule, kind="slow")
    own = [old for old in rules if (old.kind, old.label, old.outside) == ("slow", rule.label, rule.outside)]
    own = [old for old in own if rule.distance in (None, old.distance)]
    if change.raises:
        own = [old for old in own if _names(rule, old)]
        if not own and change.stated:
            raise _no_figure("speed limit", rule)
        return tuple(replace(old, speed=_checked("speed", change.of(old.top_speed or 0.0))) for old in own)
    return tuple(_slower(old, change, rules) for old in own or [rule])


def _slower(rule: Rule, change: Change, rules: Rules) -> Rule:
    """From the lowest limit that holds throughout the rule's place."""
    unlimited = replace(rule, speed=LARGEST["speed"])
    limit = min((old.top_speed for old in rules if old.top_speed is not None and old.covers(unlimited)), default=None)
    if limit is None:
        if change.stated:
            raise _no_figure("speed limit", rule)
        return rule
    if change.stated:
        return replace(rule, speed=_checked("speed", change.of(limit)))
    return replace(rule, speed=min(change.of(limit), CAREFUL_SPEED) if change.lowers else limit)


def _changed_distance(rule: Rule, change: Change, rules: Rules) -> Rule:
    own = [old for old in rules if is_same_subject(rule, old) and old.distance is not None]
    own = [old for old in own if not change.lowers or _names(rule, old)]
    if not own:
        if change.stated:
            raise _no_figure("distance", rule)
        return rule
    widest = max(own, key=lambda old: old.distance or 0.0)
    distance = _checked("distance", change.of(widest.distance or 0.0))
    return replace(rule, distance=distance, name=widest.name if _names(rule, widest) else rule.name)


def _no_figure(figure: str, rule: Rule) -> InstructionError:
    subject = f' for "{rule.name}"' if rule.name else f" for {spoken(rule.label)}" if rule.label else ""
    example = "max 0.5 m/s" if figure == "speed limit" else "keep 2 m from people"
    return InstructionError(f'No {figure} has been stated{subject}, so there is none to change. Try "{example}".')


def _checked(figure: str, value: float) -> float:
    if not 0 < value <= LARGEST[figure]:
        unit = "m/s" if figure == "speed" else "m"
        raise InstructionError(f"That would make the {figure} {value:.4g} {unit}. State the {figure} that you want.")
    return value
