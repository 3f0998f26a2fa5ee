"""The viewer's headline: the gravest thing that is going on, in plain words, held long enough to be read."""

import math
from collections import defaultdict
from collections.abc import Iterable

from safemind.play.frames import Frame
from safemind.play.referee import Referee

RED, AMBER, GREEN, GREY = "#b42318", "#a1790b", "#157f3c", "#5b6472"
_LINGERS = 1.5
"""A thing is mentioned for this long after it last happened [s]."""
_STEADY = 1.0
"""The words change no more often than this, unless they turn graver [s]."""
_VISIBLE, _OFTEN = 0.01, 0.3
"""A correction is mentioned if it is larger than the first [rad] for the second's share of the time."""
_PLAIN = {
    "joint_position": "joint range",
    "clearance": "foot clearance",
    "slip": "foot slip",
    "support": "balance",
    "leg_collision": "leg spacing",
    "foothold": "footholds",
    "landing": "landing speed",
    "heating": "motor heat",
}


class Headline:
    def __init__(self, step_time: float) -> None:
        self._step_time, self._now, self._changed, self._gravity = step_time, 0.0, -math.inf, 0
        self._seen: dict[tuple[str, str], float] = {}
        self._texts: dict[str, str] = {}
        self._shares = defaultdict[str, float](float)
        self.colour, self.words = GREY, ""

    def update(self, frame: Frame, referee: Referee | None) -> None:
        """Call it for every frame."""
        self._now += self._step_time
        events = [("broken", name) for name in referee.broken_now] if referee else []
        for name in frame.margins:
            corrects, share = name in frame.correcting and abs(frame.correction).max() > _VISIBLE, self._shares[name]
            self._shares[name] += (corrects - share) * self._step_time / _LINGERS
            events += [("correcting", name)] * bool(self._shares[name] > _OFTEN)
        texts = {"rule": referee.broken_rule if referee else "", "command": frame.command_reason}
        texts["backup"] = "the backup policy is catching the robot" * frame.recovering
        self._texts |= {kind: text for kind, text in texts.items() if text}
        self._seen |= dict.fromkeys([*events, *((kind, "") for kind, text in texts.items() if text)], self._now)
        gravity, colour, words = self._gravest(frame)
        if words != self.words and (gravity > self._gravity or self._now > self._changed + _STEADY):
            self._gravity, self.colour, self.words, self._changed = gravity, colour, words, self._now
        if frame.fallen:
            self._seen, self._changed = {}, -math.inf

    def _gravest(self, frame: Frame) -> tuple[int, str, str]:
        def lately(kind: str) -> list[str]:
            return sorted(name for (of, name), time in self._seen.items() if of == kind and time > self._now - _LINGERS)

        broken = [self._texts["rule"]] if lately("rule") else []
        broken += [f"limit broken: {_listed(lately('broken'))}"] if lately("broken") else []
        acts = [self._texts["backup"]] if lately("backup") else []
        acts += [self._texts["command"]] if lately("command") and not lately("rule") else []
        if lately("correcting") and not (acts or broken):
            acts.append(f"correcting the policy for {_listed(lately('correcting'))}")
        if frame.fallen:
            return 3, RED, "Fallen"
        if not frame.margins:
            return (2, RED, _sentences(["no shield", *broken])) if broken else (0, GREY, "No shield")
        if broken:
            return 2, RED, _sentences([*broken, *acts])
        return (1, AMBER, _sentences(acts)) if acts else (0, GREEN, "The policy walks by itself")


def _listed(names: Iterable[str]) -> str:
    return ", ".join(_PLAIN.get(name, name.replace("_", " ")) for name in names)


def _sentences(parts: list[str]) -> str:
    return ". ".join(part[0].upper() + part[1:] for part in parts)
