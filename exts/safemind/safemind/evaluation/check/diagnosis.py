"""Whether a policy walks by itself and, if it does not, which of the usual mistakes explains that."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safemind.evaluation.check.repairs import Repair, repairs
from safemind.evaluation.check.walking import Walk, try_walking
from safemind.runtime.bundle import Bundle
from safemind.runtime.foreign import ForeignBundle

COMMANDS = {
    "forwards": (0.6, 0.0, 0.0),
    "briskly": (0.9, 0.0, 0.0),
    "backwards": (-0.4, 0.0, 0.0),
    "sideways": (0.0, 0.35, 0.0),
    "turning": (0.4, 0.0, -0.7),
    "standing": (0.0, 0.0, 0.0),
}
_STRAIGHT = ("forwards", "briskly", "backwards", "standing")
DURATION = 5.0
"""[s]"""
_SCREENING_COMMANDS = {"forwards": (0.7, 0.0, 0.0), "mixed": (0.3, 0.3, 0.7)}
_SCREENING_DURATION = 3.0
"""[s]"""
_FINALISTS = 4
"""The best repairs at the screening commands, which are then tried at all."""
_MOST_FORWARD_MISS = 0.25
_MOST_MISS = 0.45
_MOST_ERROR = 0.35
"""A policy that misses its commands by more than any of these three does not walk [m/s]."""
CLOSE_MISS = 0.15
_CLOSE_ERROR = 0.13
"""One that is within both of these is not suspected of a mistake [m/s]."""
_TELLING_SHARE = 0.6
"""One in between is miswired if a repair leaves less than this share of its error."""
_TUNING_HANDICAP = 1.5
"""Other gains or another rate often help a little, whatever is wrong, so their error counts this much more."""


@dataclass(frozen=True)
class Performance:
    """Of one wiring, by command."""

    walks: Mapping[str, Walk]

    @property
    def error(self) -> float:
        """Infinite after a fall [m/s]."""
        return float(np.mean([walk.error for walk in self.walks.values()]))

    @property
    def is_walking(self) -> bool:
        misses = {name: walk.miss for name, walk in self.walks.items()}
        on_course = misses["forwards"] <= _MOST_FORWARD_MISS and max(misses.values()) <= _MOST_MISS
        return on_course and self.error <= _MOST_ERROR

    @property
    def is_close(self) -> bool:
        return self.error <= _CLOSE_ERROR and all(walk.miss <= CLOSE_MISS for walk in self.walks.values())

    @property
    def is_close_ahead(self) -> bool:
        """A mistake in the wiring spoils straight walking too. A weak sidestep or turn alone shows none."""
        return Performance({name: self.walks[name] for name in _STRAIGHT}).is_close


class Cure(NamedTuple):
    repair: Repair
    performance: Performance

    @property
    def rank(self) -> float:
        return self.performance.error * (_TUNING_HANDICAP if self.repair.is_tuning else 1)


class Diagnosis(NamedTuple):
    own: Performance
    cure: Cure | None
    tried: list[str]
    """The kinds of mistake."""

    @property
    def passes(self) -> bool:
        return self.own.is_walking and self.cure is None


def diagnose(bundle: Bundle, on_search: Callable[[int], None] = lambda count: None, vouched: bool = False) -> Diagnosis:
    """`on_search` is told how many repairs are about to be tried. A bundle that SafeMind exported has none.

    A wiring is `vouched` for if its authors' files state it. If it then walks, a loose gait is the policy's own.
    """
    own = Performance(*try_walking([bundle], COMMANDS, DURATION))
    is_sound = own.is_close or (own.is_walking and (vouched or own.is_close_ahead))
    if is_sound or not isinstance(bundle, ForeignBundle) or bundle.wiring is None:
        return Diagnosis(own, None, [])
    options = [repair for repair in repairs(bundle.wiring) if not (own.is_walking and repair.is_tuning)]
    on_search(len(options))

    def ranked(chosen: list[Repair], commands: Mapping[str, tuple[float, float, float]], duration: float) -> list[Cure]:
        """Those with which it walks, best first."""
        results = (
            try_walking([bundle.rewired(repair.wiring) for repair in chosen], commands, duration) if chosen else []
        )
        cures = [Cure(repair, Performance(walks)) for repair, walks in zip(chosen, results, strict=True)]
        return sorted((cure for cure in cures if cure.performance.is_walking), key=lambda cure: cure.rank)

    finalists = ranked(options, _SCREENING_COMMANDS, _SCREENING_DURATION)[:_FINALISTS]
    cures = ranked([cure.repair for cure in finalists], COMMANDS, DURATION)
    telling = [cure for cure in cures if cure.performance.error <= _TELLING_SHARE * own.error]
    return Diagnosis(own, next(iter(telling), None), list(dict.fromkeys(repair.mistake for repair in options)))
