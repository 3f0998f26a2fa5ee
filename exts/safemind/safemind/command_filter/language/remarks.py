"""Tells a statement, such as a reason, from an order. Only a statement may hold words that are not known."""

from safemind.command_filter.language.clause import Clause

_SUBJECTS = ("subject", "the", "it", "that", "you")
_TAKING_BACK = ("cancel", "undo", "restart", "release")


def _complains(clause: Clause) -> bool:
    """As "that is still too fast" does, which asks for a change. "The carts are too fast" does not."""
    about_robot = clause.tokens[0].text in ("you", "youre", "that", "thats", "this", "it", "its")
    return about_robot and clause.says("too fast", "too quick", "too close", "too near") and not clause.has("unknown")


def is_remark(clause: Clause) -> bool:
    roles = clause.roles
    if clause.has("halt", "resume") or _complains(clause):
        return False
    if clause.has("if") and roles[0] == "subject" and "unknown" in roles[: roles.index("if")]:
        return not clause.has("distance", "speed", "avoid", "must", "need", "stay", "slow", "forbid")
    if (
        clause.has("if", "distance", "speed", "share", "times", "forbid")
        or " to be " in clause.text
        and not clause.has("it")
    ):
        return False
    if clause.joiner == "because":
        return True
    stated = roles[0] in _SUBJECTS or "is" in roles[:4]
    stated |= roles[0] == "thing" and roles[1:2] in (["unknown"], ["move"], ["everywhere"], ["enter"], ["it"])
    asks = clause.has("avoid") or (clause.has("must", "need") and clause.has("you"))
    # "…and the loading ramp" goes on with a list.
    listed = roles[0] in ("the", "that") and clause.joiner in ("and", "or") and not clause.has("is")
    if not stated or asks or listed or clause.inherited:
        return False
    you = roles[0] == "you" or clause.tokens[0].text == "youre"
    if clause.has("unknown", "number"):
        noun = roles[0] in ("the", "that") and len(roles) <= 2 and not clause.has("is") and clause.joiner != "."
        ordering = clause.has(*_TAKING_BACK, "rule") or (you and clause.has("may", "stay", "not"))
        return not noun and not (ordering and not clause.has("is", "subject"))
    if clause.has(*_TAKING_BACK, "need", "may", "must", "pace", "rule") or (you and not clause.has("load")):
        return clause.has("rule", "need") and not clause.has(*_TAKING_BACK, "not", "you")
    if clause.has("fragile") and (clause.has("load") or not clause.has("thing", "it", "subject")):
        return False
    return clause.has("is", "subject") or (roles[0] == "thing" and not clause.has("only", "room", "not"))
