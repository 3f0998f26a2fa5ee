"""The orders to stop and to go on. Each is a set phrase, since "stop crouching" and "go on the grass" are neither."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import groupby

from safemind.command_filter.language.tokens import Token

_FILLER = (
    r"please|pls|plz|ok|okay|alright|all right|hey|yo|oh|no no|whoa|woah|now|right now|right away|at once|immediately|"
    r"just|the robot|robot|thanks|thank you|for now|for me|again|yes|good|so|i said|can you|could you|"
    r"would you|will you|you must|must|you need to|you have to|i need you to|i want you to"
)
_GO_ON = (
    r"go on|go|go ahead|carry on|continue|resume|proceed|move on|walk on|move|walk|keep going|keep moving|keep walking|"
    r"(?:start|resume|continue|get) (?:moving|walking|going)|start|unfreeze|unpause|off you go|on you go|"
    r"(?:cancel|lift|release|end|clear) the (?:emergency |e )?(?:stop|halt)"
)
_HALT = r"s+t+o+p+|stpo|sotp|halt|freeze|pause|e ?stop|emergency stop|full stop|all stop|hard stop"
_HERE = r"(?: (?:right )?(?:here|there|where you are|in place|on the spot))"
_STOP = (
    rf"(?:{_HALT})(?: (?:moving|walking|everything|it|dead|completely|all motion|all movement|"
    rf"what (?:you are|youre) doing))?{_HERE}?|"
    rf"(?:stay|wait|stand|hold|remain|keep){_HERE}|(?:stand|stay|hold|keep|remain|be) (?:still|put|stopped){_HERE}?|"
    r"hold (?:your |this |the )?position|hold it|stand by|standby|"
    r"come to a (?:complete |full )?(?:stop|halt|standstill)|"
    r"(?:no|no more) (?:moving|movement)|not another step|go no (?:further|farther)|(?:quit|cease) (?:moving|walking)|"
    rf"(?:dont|do not|never|you (?:may not|cant|cannot|can not|must not|mustnt)) (?:{_GO_ON})"
    r"(?: (?:yet|at all|anywhere|an inch|a muscle|any further|any farther))?"
)
_STOPS = re.compile(rf"(?:(?:{_STOP}) )*(?:{_STOP})")
_GOES_ON = re.compile(rf"(?:(?:you (?:can|may|are free to|are clear to)|youre free to|safe to|clear to) )?(?:{_GO_ON})")
_GOES_ON_SOMEHOW = re.compile(
    r"(?:you (?:can|may) )?(?:go on|carry on|continue|resume|move on|start (?:moving|walking))"
)
_WAITS = re.compile(
    r"(?:(?:wait|hold on|hang on|whoa|woah|hold|stay|abort)(?: a (?:moment|minute|second|sec|bit))? ?)+"
)
"""A stop only if nothing else is said, unlike "wait, cancel that"."""
_QUALIFIED = (
    r"\w+ing|to|at|in|on|near|by|before|after|when\w*|if|once|short|outside|inside|within|next|beside|the \w+ing|\d.*"
)
"""After "stop", these say what to stop doing, or where to stop."""
_BEFORE_NO_ORDER = "dont|not|never|no|non|cant|cannot|wont|neednt|mustnt|ever|to|or|a|the|that|this|bus|will|can|may"
"""After one of these, "stop" is no order."""
_BARE_VERBS = ("go", "move", "walk", "start")
_MANNERS = {"slow", "gentle", "speed", "low"}


def _plain(text: str) -> str:
    """Its words, without those of courtesy and urgency."""
    words = " ".join(re.findall(r"\w+", re.sub("['’`]", "", unicodedata.normalize("NFKC", text).casefold())))
    return " ".join(re.sub(rf"\b(?:(?<!you )(?:{_FILLER}))\b", " ", words).split())


def cries_stop(text: str) -> bool:
    """Whether it tells the robot to stop now, whatever else it says. It needs no grammar, so it cannot fail."""
    text = text[:10_000]
    if _WAITS.fullmatch(_plain(text) or text.casefold().strip(" !.")):
        return True
    for sentence in re.split(r"[!;\n]|\.(?!\d)", text.casefold()):
        parts = [_plain(part) for part in re.split(r"[,:?–—]| - |\b(?:and|so|then|(?<!anywhere )but)\b", sentence)]
        is_conditional = re.search(r"\b(?:if|when|whenever|once)\b", sentence)
        if not is_conditional and any(map(_STOPS.fullmatch, parts)):
            return True
        if not is_conditional and re.search(rf"\b(?!(?:{_BEFORE_NO_ORDER}) )\w+ stop$", parts[-1]):  # "slow down stop"
            return True
        if not is_conditional and re.match(rf"(?:{_HALT}) (?!(?:{_QUALIFIED})\b)", parts[0]):
            return True
    return False


def with_stops(tokens: list[Token]) -> list[Token]:
    """Each set phrase becomes one token, with the role "halt" or "resume"."""
    runs = [list(run) for _, run in groupby(tokens, lambda token: token.role == "split")]
    everything = _plain(" ".join(token.text for token in tokens))
    marked: list[Token] = []
    for run, following in zip(runs, [*runs[1:], None], strict=False):
        plain, joiner = _plain(" ".join(token.text for token in run)), following[0].text if following else "."
        goes_further = joiner == "or" or (joiner == "but" and plain.endswith("anywhere"))  # "don't walk or run on ice"
        is_part_of_more = plain in _BARE_VERBS and set(everything.split()) != {plain}  # "go, on the grass, slowly"
        marked += run if run[0].role == "split" or goes_further or is_part_of_more else _marked(run)
    return marked


def _marked(words: list[Token]) -> Iterator[Token]:
    text = " ".join(word.text for word in words)
    if _STOPS.fullmatch(_plain(text)):
        yield Token("halt", text)
    elif _GOES_ON.fullmatch(_plain(text)):
        yield Token("resume", text)
    elif length := _length_of_going_on(words):
        yield from (Token("resume", " ".join(word.text for word in words[:length])), Token("split", ",", ","))
        yield from words[length:]
    else:
        yield from words


def _length_of_going_on(words: list[Token]) -> int:
    """In "carry on at 0.3 m/s", the number of tokens before the manner. Otherwise 0."""
    for length in range(1, min(len(words), 7)):
        rest = {word.role for word in words[length:]} - {"idle", "near", "less", "max", "the", "pace"}
        if rest and rest <= _MANNERS and _GOES_ON_SOMEHOW.fullmatch(_plain(" ".join(w.text for w in words[:length]))):
            return length
    return 0
