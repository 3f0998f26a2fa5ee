"""Relative changes: "0.1 m/s slower", "an extra metre from people", "twice as far", "slower".

A figure that is meant as a difference must never be taken for the new value. So any word that hints at a change either
finds its place in one here, or refuses the clause.
"""

import re
from typing import NamedTuple

from safemind.command_filter.language.clause import Clause
from safemind.command_filter.rules import Change

_SLOWER = 0.75
"""What "slower" leaves of a speed limit, and "faster" undoes."""
_FARTHER = 1.5
"""What "further" makes of a distance."""


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{words})\b")


_ADDING = "extra|additional|another|added|add|adding|on top"
_TAKING = "subtract|deduct|shave|fewer"
_UP = _any_of(rf"{_ADDING}|increas\w+|rais\w+|boost\w*|widen\w*|extend\w*|expand\w*|enlarge\w*|bump up|up the|step up")
_DOWN = _any_of(rf"{_TAKING}|reduc\w+|decreas\w+|cut|lessen|lower\w*|shrink|shorten|drop|dial|knock|tone down")
_MORE, _LESS = _any_of("more|higher|greater"), _any_of("less")
_SLOWING = _any_of(
    r"slower|slow\w* down|slowdown|decelerate|too fast|too quick\w*|ease off|ease up|brake|"
    r"(?:speed|pace) down|more slowly"
)
_SPEEDING = _any_of(r"faster|quicker|speed\w* up|accelerate|pick up|too slow\w*|more quick\w*")
_WIDENING = _any_of(
    "further|farther|wider|bigger|larger|too close|too near|(?:back|move|step) (?:off|away|back)(?=.* by #)"
)
_NARROWING = _any_of("closer|nearer|smaller|narrower")
_NOT_COMPARING = _any_of(
    r"(?:any|no|one|once) more|extra (?:care\w*|caut\w*|slow\w*)|or (?:more|less|slower|lower)|no less|not less"
)
_THAN_NOW = _any_of(r"th[ae]n (?:before|now|that|this|you are|you do|you were|earlier)|on top of .*")
_OFF = (
    r"# off (?:of )?(?:your |the |that )?(?:speed|pace|limit|distance|margin|clearance|top|max)|(?:take|knock) # off$"
)
_DIFFERENCE = re.compile(
    rf"\bby (?:about |roughly |at least )?#|\b(?:{_ADDING}|{_TAKING}|a further)\b|"
    r"# (?:or so )?(?:more|less|further|farther|wider|bigger|larger|closer|nearer|smaller|"
    r"slower|faster|quicker|higher|lower)\b|"
    rf"{_OFF}"
)
"""With # for the figure."""
_OF_THE_RULE = ("pace", "room", "limit")
_FOREIGN = ("low", "tall", "height", "gentle", "jolt", "load", "fragile", "undo", "restart", "usual", "forbid", "need")


class Relative(NamedTuple):
    of: str
    """Either "speed" or "distance"."""
    change: Change


def tightens_only(clause: Clause) -> bool:
    """As "slow down to 0.5 m/s" does, which must not lift a limit of 0.3 m/s."""
    of = "speed" if clause.has("speed") else "distance"
    return clause.has("slow") or _direction(_wording(clause, of), of) == (-1 if of == "speed" else 1)


def relative(clause: Clause) -> Relative | None:
    """None if the clause states its figure outright, or has none and compares nothing."""
    of = _quantity(clause)
    if of is None:
        if clause.has("share", "times", "change"):
            raise clause.refuse("say whether that is of the speed limit or of a distance.")
        return None
    wording = _wording(clause, of)
    direction = _direction(wording, of)
    if direction is None:
        if clause.has("share", "times", "change") or _DIFFERENCE.search(wording):
            raise clause.refuse("it asks for both more and less.")
        return None
    change: Change | None
    if clause.has("share", "times"):
        change = _by_factor(clause, wording, direction, of)
    elif clause.has(of):
        change = _by_amount(clause, wording, direction, of)
    else:
        change = _by_step(clause, wording, direction, of)
    if change is None and clause.has("change") and not clause.has(of):
        raise clause.refuse("say what to change, and by how much.")
    if (
        change is None
        and clause.has(of)
        and clause.has("earlier")
        and not (clause.takes_back or clause.follows(("in",), (of,), 1))
    ):
        raise clause.refuse('say "by" for a difference, or "to" for the new figure.')
    if change and _loosens_against_a_word(change, wording, of):
        raise clause.refuse("it asks for both more and less.")
    if change and change.stated:
        _check_plain(clause, wording)
    return change and Relative(of, change)


def _loosens_against_a_word(change: Change, wording: str, of: str) -> bool:
    if of == "speed":
        return change.raises and any(words.search(wording) for words in (_DOWN, _LESS, _SLOWING))
    return change.lowers and any(words.search(wording) for words in (_UP, _MORE, _WIDENING))


def _quantity(clause: Clause) -> str | None:
    """Which figure it could change."""
    if clause.has("speed", "pace", "slow", "fast", "exceed") or _SLOWING.search(clause.text):
        return "speed"
    if clause.has("distance", "room", "away") or _WIDENING.search(clause.text) or _NARROWING.search(clause.text):
        return "distance"
    if re.search(r"\b(?:so|that) (?:close|near)", clause.text):
        return "distance"
    return "speed" if clause.has("limit") else None


def _wording(clause: Clause, of: str) -> str:
    """Its text with # for the figure, and without words that only look like comparisons."""
    figures, other = (of, "share", "times"), "speed" if of == "distance" else "distance"
    words = (
        "#" if t.role in figures else "@" if t.role == other else "_" if t.role == "thing" else t.text
        for t in clause.tokens
    )
    text = _THAN_NOW.sub(lambda found: "on top" if found[0].startswith("on") else "", " ".join(words))
    text = re.sub(r"\b(?:(?:no|not|any) )?(?:\w+er|more|less) th[ae]n (?=[#@])", "than ", text)
    return _NOT_COMPARING.sub("", re.sub(r"\bany more (?=slow|quick)", "more ", text))


def _direction(wording: str, of: str) -> int | None:
    """1 if the figure is to grow, −1 if to shrink, 0 if it does not say, and None if it says both."""
    growing, shrinking = (_SPEEDING, _SLOWING) if of == "speed" else (_WIDENING, _NARROWING)
    if re.search(r"\bless (?:slow|close|near)", wording):
        return None
    takes_off = re.search(_OFF, wording)
    # Words of the quantity itself come first: "another 0.1 m/s slower" is slower.
    for up, down in ((growing, shrinking), (_UP, _DOWN), (_MORE, _LESS)):
        grows, shrinks = bool(up.search(wording)), bool(down.search(wording) or (down is _DOWN and takes_off))
        if grows and shrinks and up is _UP and not _UP.search(re.sub(_ADDING, "", wording)):
            return -1  # "cut another 0.1 m/s"
        if grows or shrinks:
            return None if grows and shrinks else 1 if grows else -1
    slows = of == "speed" and re.search(r"\b(?:slow\w*|down)\b", wording)
    return -1 if slows and _DIFFERENCE.search(wording) else 0


def _by_amount(clause: Clause, wording: str, direction: int, of: str) -> Change | None:
    is_difference = _DIFFERENCE.search(wording)
    if not direction:
        if is_difference and of == "speed":
            raise clause.refuse("say whether that is slower or faster.")
        return None
    if re.search(r"\bto (?:\w+ ){0,3}#|\bthan #", wording) and not re.search(r"\bby\b", wording):
        return None
    if is_difference:
        if of == "speed" and direction > 0 and re.search(r"\b(?:slow\w*|careful\w*|down)\b", wording):
            raise clause.refuse("say whether that is slower or faster.")
        return Change(plus=direction * (clause.amount(of) or 0.0))
    if clause.has("not", "max", "more", "less", "under") or re.search(r"\b(?:at|of|is) #", wording):
        return None
    raise clause.refuse('say "by" for a difference, or "to" for the new figure.')


def _by_factor(clause: Clause, wording: str, direction: int, of: str) -> Change:
    (token, *others) = (token for token in clause.tokens if token.role in ("share", "times"))
    if others or clause.has(of):
        raise clause.refuse("it has more than one figure. Give each its own sentence.")
    if re.search(r"\b(?:full|top|max\w*|normal|usual) (?:speed|pace)\b(?! limit)", wording):
        raise clause.refuse("only the limit in force can be scaled. State a speed.")
    factor = token.value
    if re.search(r"# as (?:slow|close|near)", wording) or (token.role == "times" and direction < 0 and factor > 1):
        if factor <= 1:
            raise clause.refuse("state the figure that you want.")
        return Change(times=1 / factor)
    if token.role == "share" and direction and not re.search(r"\b(?:to|in|at) #|# as\b", wording):
        return Change(times=1 + direction * factor)
    if (factor - 1) * direction < 0 or (token.role == "share" and not direction and "by #" in wording):
        raise clause.refuse("say whether that is more or less.")
    if factor > 1 and of == "speed" and clause.has("slow"):
        raise clause.refuse("say whether that is slower or faster.")
    return Change(times=factor)


def _by_step(clause: Clause, wording: str, direction: int, of: str) -> Change | None:
    """With no figure. Negated, as in "no faster" and "no closer", it keeps things as they are."""
    is_complaint = clause.has("not", "stop") and re.search(r"\b(?:so|that|as) (?:fast|quick|close|near)", wording)
    if is_complaint and not clause.has("need", "release"):
        return Change(times=_SLOWER if of == "speed" else _FARTHER, stated=False)
    if not direction or clause.has("release", "need", "undo", "restart", *_FOREIGN) or clause.takes_back:
        return None
    if re.search(r"\bth[ae]n\b(?! @)", wording):
        raise clause.refuse("a rule can compare only with a figure, or with the one in force.")
    tightens = (direction < 0) == (of == "speed")
    if clause.has("not", "stop"):
        if tightens and "too " in wording:
            return None  # "not too fast"
        if tightens and not re.search(r"\bslow\w* down", wording):
            raise clause.refuse("say what to do, rather than what not to change.")
        return None if tightens else Change(stated=False)
    if of == "speed":
        if direction > 0 and not (_SPEEDING.search(wording) or clause.has(*_OF_THE_RULE)):
            return None  # "extra slow", "more careful"
        if direction > 0 and clause.has("slow"):
            raise clause.refuse("say whether that is slower or faster.")
        return Change(times=_SLOWER if tightens else 1 / _SLOWER, stated=False)
    if not tightens:
        raise clause.refuse('the robot does not approach things. To lessen a distance, give a figure: "by 0.5 m".')
    return Change(times=_FARTHER, stated=False)


def _check_plain(clause: Clause, wording: str) -> None:
    if clause.has("not", "stop", "release"):
        raise clause.refuse("a change cannot be negated. State the figure that you want.")
    if re.search(r"\bth[ae]n\b(?! @)|\bat most\b|\bup to\b", wording):
        raise clause.refuse("a change is of the figure in force, by one exact amount.")
    if clause.has(*_FOREIGN[1:]) or clause.takes_back:
        raise clause.refuse("it holds more than one order. Give each its own sentence.")
    if _NARROWING.search(wording) and not clause.has("may", "stay", "room"):
        raise clause.refuse('the robot does not approach things. Say "you may go … closer".')
