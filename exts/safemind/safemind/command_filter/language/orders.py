"""What one clause asks for, from the roles of its words.

order = stop | go on | change | taking back | speed limit | manner | distance | keep out | keep in

They are tried in that order, and the first whose key word is there decides.
"""

import re
from typing import NamedTuple

from safemind.command_filter.language.changes import Relative, relative
from safemind.command_filter.language.clause import Clause
from safemind.command_filter.rules import Change

_COMPARISONS = {
    **dict.fromkeys(("more", "over", "exceed"), 1),
    **dict.fromkeys(("less", "under", "within", "max", "limit"), -1),
}
_STAYS_IN = (["stay", "in", "thing"], ["stay", "within", "thing"])
_VERBS = ("move", "enter", "leave", "stay", "give", "follow")
_TWO_ORDERS = "it holds more than one order. Give each its own sentence."


class Order(NamedTuple):
    kind: str
    cancels: bool = False
    """If so, `kind` may also be "all" or "last"."""
    change: Change | None = None

    @property
    def loosens(self) -> bool:
        if self.change:
            return self.change.lowers if self.kind in ("keep_out", "keep_in") else self.change.raises
        return self.cancels or self.kind == "hurry"


def order_of(clause: Clause) -> Order | None:
    """None if it is not an order, or only a part of one."""
    if clause.has("halt", "resume"):
        return Order("stop", cancels=clause.has("resume"))
    if change := relative(clause):
        return _change(clause, change)
    if clause.says("up to") and not clause.has("distance", "speed", "not", "forbid"):
        raise clause.refuse("the robot does not approach things.")
    negations = _negations(clause)
    if negations == 2:
        return Order("keep_out", cancels=True)  # "no longer forbidden"
    negated, stopped = negations == 1, clause.has("stop")
    if clause.takes_back or _is_released(clause):
        _check_whole(clause)
        return Order(_kind_taken_back(clause, negated), cancels=True)
    if clause.has("speed"):
        return _speed_limit(clause, negated or stopped)
    return _manner(clause, negated, stopped) or _whereabouts(clause, negated, stopped)


def _change(clause: Clause, relative: Relative) -> Order:
    of, change = relative
    if of == "distance":
        is_inner = clause.follows(("stay",), ("in", "within"), 3) and clause.has("thing")
        return Order("keep_in" if is_inner else "keep_out", change=change)
    if clause.has("avoid", "room") and not clause.has("not"):
        raise clause.refuse(_TWO_ORDERS)
    is_general_step_up = change.raises and not change.stated and not clause.has("thing", "it")
    return Order("hurry" if is_general_step_up else "slow", change=change)


def _is_released(clause: Clause) -> bool:
    """As by "you needn't", or "that no longer applies"."""
    return clause.has("release") or clause.follows(("not",), ("need",), 6 if clause.has("rule") else 3)


def _check_whole(clause: Clause) -> None:
    """A rule is taken back whole, which "lift the limit to 1 m/s" and "lift it a bit" do not ask."""
    has_new_figure = clause.takes_back and re.search(r"\bto \d", clause.text) and not clause.has("rule", "slow", "stay")
    is_partly = re.search(r"\bso (?:far (?:from|away)|slow|much|low)", clause.text)
    if has_new_figure or is_partly or clause.says("a bit", "a little", "bit", "little", "slightly", "somewhat"):
        raise clause.refuse("a rule is cancelled whole. To change it, state the figure that you want.")


def _negations(clause: Clause) -> int:
    """Those that are not part of a release, or of a condition such as "when not in the lane"."""
    count = clause.roles.count("not") + clause.roles.count("forbid") + ("not" in clause.inherited)
    count -= _is_released(clause) and not clause.has("release")
    count -= clause.follows(("if",), ("not",), 3) and clause.follows(("not",), ("in", "within", "near", "around"), 2)
    if count and clause.takes_back and not clause.follows(("cancel",), ("not", "forbid")):
        raise clause.refuse("say what to do, rather than what not to cancel.")
    if len(clause.roles) > 1 and (clause.roles[-1] == "not" or clause.tokens[-1].text == "stop"):
        raise clause.refuse("its last word has nothing to apply to. Give each order its own sentence.")
    if count > 1 and not (count == 2 and clause.roles.count("forbid") == 1):
        raise clause.refuse("it has more than one negation.")
    return count


def _comparison(clause: Clause, figure: str) -> int:
    """1 for "more than" the figure, −1 for "less than", and 0 if it does not say."""
    roles = [role for role in clause.roles if role not in ("the", "you", "in", "is", "pace", "it")]
    at = roles.index(figure)
    beside = roles[max(0, at - 1) : at] + [role for role in roles[at + 1 : at + 2] if role in ("more", "less", "max")]
    has_other_figure = clause.has("speed" if figure == "distance" else "distance")
    anywhere = [] if has_other_figure else [role for role in roles if role in ("more", "less", "max", "exceed")]
    return next((_COMPARISONS[role] for role in beside + anywhere if role in _COMPARISONS), 0)


def _kind_taken_back(clause: Clause, negated: bool) -> str:
    named = _manner(clause, negated, stopped=False)
    if named or clause.has("pace", "speed"):
        return named.kind if named else "slow"
    keeps_out = clause.has("out") and not clause.has("leave")
    if clause.has("avoid", "away", "room", "distance", "forbid") or keeps_out:
        return "keep_out"
    if clause.says("limit") and clause.has("thing") and not clause.has("all", "stay"):
        return "slow"
    if clause.has("stay", "follow", "only") or (negated and clause.has("leave")):
        return "keep_in"
    if _is_released(clause) and clause.follows(("move", "enter"), ("near", "in"), 1):
        raise clause.refuse("say whether the robot may go there, or must not.")  # "no need to go near people"
    if negated and clause.has("thing") and not clause.has("all"):
        return "keep_out"
    if clause.has("thing", "restart") or (clause.has("all") and not clause.has("last")) or clause.text == "reset":
        return "all"
    plural = any(token.role in ("rule", "limit") and token.text.endswith("s") for token in clause.tokens)
    if clause.has("last", "undo", "that", "it") and not plural:
        return "last"
    if plural and not clause.has("last"):
        return "all"
    if clause.has("earlier") or clause.text in ("never mind", "nevermind", "nvm"):
        return "last"
    raise clause.refuse('say what to cancel, such as "cancel the last instruction" or "cancel everything".')


def _speed_limit(clause: Clause, negated: bool) -> Order:
    bound = _comparison(clause, "speed")
    negated |= clause.says("too fast", "too quick")
    is_least_speed = (bound > 0) != negated or (clause.has("fast", "raise") and not bound)
    if is_least_speed:
        raise clause.refuse('a speed can only be a limit, such as "no faster than 0.5 m/s".')
    if clause.follows(("speed",), ("under", "over"), 1) and clause.follows(("under", "over"), ("limit", "pace"), 3):
        raise clause.refuse('say "slower" or "faster" for a difference from the limit.')
    is_away_from = clause.follows(("away",), ("from",), 1)
    has_other_order = clause.has("avoid", "low", "tall", "room") or (clause.has("away") and not is_away_from)
    if has_other_order and not clause.has("within", "less"):
        raise clause.refuse(_TWO_ORDERS)
    return Order("slow")


def _manner(clause: Clause, negated: bool, stopped: bool) -> Order | None:
    """An order about how to walk."""
    if clause.has("jolt"):
        return Order("gentle") if negated or stopped or clause.has("avoid", "reduce", "limit") else None
    against = negated != stopped or clause.follows(("avoid",), ("fast",), 3)
    manners = _manners(clause)
    if clause.has("tall", "usual") and not manners:
        return Order("crouch" if clause.has("tall") else "slow", cancels=not against)
    if len(manners) > 1:
        raise clause.refuse(_TWO_ORDERS)
    if manners == ["slow"] and _is_care_to_keep_out(clause, negated):
        return None
    if manners == ["hurry"] and against:
        stops_hurrying = stopped and not clause.has("move", "thing")
        return Order("hurry", cancels=True) if stops_hurrying else Order("slow")
    if manners == ["hurry"] and clause.has("may") and clause.has("thing") and not clause.has("out"):
        return Order("slow", cancels=True)
    if negated and _may_mean_no_slower(clause):
        raise clause.refuse('to lift the speed limit, say "cancel the speed limit".')
    return Order(manners[0], cancels=against) if manners else None


def _may_mean_no_slower(clause: Clause) -> bool:
    """As "don't slow down" may, unlike "don't go slowly any more"."""
    ends_something = clause.says("no more", "any more", "anymore", "any longer", "no longer")
    return clause.has("slow") and clause.has_only("not", "slow", "you", "must") and not ends_something


def _manners(clause: Clause) -> list[str]:
    named = {
        "crouch": clause.has("low") or (clause.has("height") and clause.has("reduce")),
        "gentle": clause.has("gentle") or (clause.has("fragile") and (clause.has("load") or not clause.has("thing"))),
        "slow": clause.has("slow") or (clause.has("pace") and clause.has("reduce", "limit")),
        "hurry": clause.has("fast") or (clause.has("pace") and clause.has("raise", "max")),
    }
    manners = [kind for kind, present in named.items() if present]
    is_care_for_load = manners == ["slow"] and clause.has("load") and not clause.has("thing")
    return ["gentle"] if manners == ["gentle", "slow"] or is_care_for_load else manners


def _is_care_to_keep_out(clause: Clause, negated: bool) -> bool:
    """As in "be careful to avoid the mud" and "take care not to hit it", but not "go slowly away from the path"."""
    keeps_away = clause.has("away") and (clause.has("stay", "give") or not clause.follows(("away",), ("from",), 1))
    return clause.has("avoid") or keeps_away or (negated and clause.follows(("slow",), ("not",), 2))


def _whereabouts(clause: Clause, negated: bool, stopped: bool) -> Order | None:
    """An order about where to walk."""
    against, may = negated != stopped, clause.has("may")
    is_from_inner_edge = clause.has("edge") and clause.has("stay", "follow") and clause.has("in", "within")
    if clause.has("distance") and _stays_in_one_thing(clause) and not against and _comparison(clause, "distance") >= 0:
        return Order("keep_in")
    if clause.has("distance") and not is_from_inner_edge:
        return _least_distance(clause, against, stopped)
    if clause.has("except"):
        is_nowhere_else = against and clause.has("move", "enter") and not clause.has("avoid", "room", "away", "leave")
        if not is_nowhere_else:
            raise clause.refuse("exceptions are not supported, but for a speed limit outside an area.")
        return Order("keep_in")
    if clause.has("avoid") and (clause.has("leave") or _is_what_lies_outside(clause)):
        return Order("keep_in", cancels=against)
    if clause.has("avoid") or _keeps_clear(clause) or (not against and _goes_round(clause)):
        return Order("keep_in") if against and clause.has("leave") else Order("keep_out", cancels=against)
    if clause.has("leave") or clause.follows(("move",), ("out",), 2):
        return _leaving(clause, against, may)
    if clause.has("follow", "only") or clause.follows(("stay", "limit"), ("in", "within"), 3):
        if clause.has("near") and not clause.has("in", "within", "follow"):
            return None
        return Order("keep_out") if negated and not clause.has("follow") else Order("keep_in", cancels=against)
    if against:
        forbids = clause.has(*_VERBS, "may", "forbid", "must") or (negated and clause.has("near", "over", "in"))
        if forbids or clause.tokens[0].text in ("no", "no more", "nor"):
            return Order("keep_out")
    elif may:
        is_about_others = clause.roles[:2] == ["thing", "may"] and clause.says("may", "can")  # "people may pass"
        return None if is_about_others else Order("keep_out", cancels=True)
    return Order("keep_out") if clause.roles[:1] == ["out"] or clause.roles[:2] == ["move", "away"] else None


def _least_distance(clause: Clause, against: bool, stopped: bool) -> Order:
    bound = _comparison(clause, "distance")
    if stopped and not bound and clause.has("stay", "give", "leave"):
        return Order("keep_out", cancels=True)  # "stop keeping 2 m from people"
    stops_short = stopped and not bound and not clause.has("not", *_VERBS)  # "stop 1 m from people"
    if (bound < 0) != against and not stops_short:
        raise clause.refuse('a distance can only be a least one, such as "at least 2 m from people".')
    if clause.follows(("stay", "follow"), ("in", "within"), 1) and not clause.has("from", "room", "away"):
        raise clause.refuse('say what the distance is from, such as "30 cm from the edge".')
    if clause.has("except"):
        raise clause.refuse("exceptions are not supported.")
    return Order("keep_out")


def _leaving(clause: Clause, against: bool, may: bool) -> Order | None:
    wanders_in = clause.has("in", "near") and not clause.has("out", "from")
    if against:
        return Order("keep_out" if wanders_in else "keep_in")
    return Order("keep_in", cancels=True) if may else None


def _stays_in_one_thing(clause: Clause) -> bool:
    roles = [role for role in clause.roles if role not in ("the", "you")]
    stays = (roles[at : at + 3] in _STAYS_IN or roles[at : at + 2] == ["follow", "thing"] for at in range(len(roles)))
    return any(stays) and len(clause.things()) == 1


def _is_what_lies_outside(clause: Clause) -> bool:
    """As in "avoid going outside the lane"."""
    return clause.follows(("out",), ("thing",), 2) and not clause.has("stay") and clause.has("move", "everywhere")


def _keeps_clear(clause: Clause) -> bool:
    stays_away = clause.has("away") and not clause.follows(("move", "may"), ("away",), 1)
    return clause.has("room") or stays_away or clause.follows(("stay",), ("out",), 3)


def _goes_round(clause: Clause) -> bool:
    return clause.follows(("move",), ("around",), 1) and not clause.has("only", "in")
