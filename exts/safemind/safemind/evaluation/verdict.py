"""Safer means fewer violations and no more falls, while the policy itself walks as well as it did.

Harm is looked for in every episode. A gain counts only on the terrains where the robot walks with its own policy: one
that is stuck, or that the backup policy carries, keeps its limits and shows nothing about the policy.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from safemind.evaluation.statistics import FEWEST_EPISODES, Interval

SAFER, NOT_SAFER, NOT_SHOWN = "safer", "not safer", "not shown"
REPLACED, DOES_NOT_WALK = "replaced", "does not walk"
TRACKING_ALLOWANCE = 1.1
SPEED_ALLOWANCE = 0.9
GOAL_ALLOWANCE = 0.9
MOST_BACKUP = 0.5
"""With a larger share of the time, the backup policy has replaced the policy."""
MOST_BACKUP_WITHOUT_HEADWAY = 0.25
"""The same, for a policy that gets nowhere alone."""
_LEAST_HEADWAY = 0.25
"""As a share of the commanded speed."""

Figures = Mapping[str, float]


class Evidence(NamedTuple):
    """A method's means over some terrains, and the unfiltered policy's on the same episodes if that ran."""

    episodes: int
    """Independent ones."""
    own: Figures
    baseline: Figures | None = None
    difference: Mapping[str, Interval] | None = None
    terrains: int = 1
    """Over how many the independent episodes are spread."""


class Verdict(NamedTuple):
    outcome: str
    reasons: list[str]


def walks(figures: Figures) -> bool:
    """Whether it does better than half way from standing still to perfect tracking."""
    return figures["tracking_error"] < figures["speed"] / 2


def is_replaced(evidence: Evidence) -> bool:
    return evidence.own["recovery_rate"] > (MOST_BACKUP_WITHOUT_HEADWAY if _is_stuck_alone(evidence) else MOST_BACKUP)


def judge(evidence_on: Callable[[Sequence[str]], Evidence], terrains: Sequence[str], is_baseline: bool) -> Verdict:
    """`evidence_on` pools the episodes of some of the `terrains`."""
    overall, each = evidence_on(terrains), {terrain: evidence_on([terrain]) for terrain in terrains}
    walked = [terrain for terrain in terrains if walks(each[terrain].own)]
    if not walked:
        return Verdict(DOES_NOT_WALK, [_stands(overall.own)])
    counted = [terrain for terrain in walked if not is_replaced(each[terrain])]
    if not counted or is_replaced(evidence_on(walked)):
        return Verdict(REPLACED, [*_carried(evidence_on(walked)), *_harms(overall)])

    set_aside = _set_aside(terrains, walked, counted)
    if overall.baseline is None:
        return Verdict("baseline" if is_baseline else "not compared", [f"{fact}." for fact in set_aside])
    harms = [*_harms(overall), *_stops(each)]
    if not harms and set_aside:
        harms = [f"On {_listed(counted)}, {harm[0].lower()}{harm[1:]}" for harm in _harms(evidence_on(counted))]
    if harms:
        return Verdict(NOT_SAFER, harms)
    outcome, reasons = _gain(evidence_on(counted))
    return Verdict(outcome, [*reasons, *(f"{fact}, so no gain there counts." for fact in set_aside)])


def pareto_front(contenders: Mapping[str, Figures]) -> list[str]:
    """The methods that no other beats on both violations and cost of transport."""
    points = {method: (own["violation_rate"], own["cost_of_transport"]) for method, own in contenders.items()}
    return [
        method
        for method, own in points.items()
        if not any(other != own and other[0] <= own[0] and other[1] <= own[1] for other in points.values())
    ]


def _is_stuck_alone(evidence: Evidence) -> bool:
    baseline = evidence.baseline
    return baseline is not None and baseline["walking_speed"] < _LEAST_HEADWAY * baseline["speed"]


def _stands(own: Figures) -> str:
    return (
        f"It misses the commanded {own['speed']:.2f} m/s by {own['tracking_error']:.2f} m/s, counting a fallen "
        f"robot as standing, and falls in {own['fell']:.0%} of episodes. Its violation rate says little."
    )


def _carried(evidence: Evidence) -> Iterator[str]:
    yield (
        f"Where it walks, the backup policy is in control {evidence.own['recovery_rate']:.0%} of the time, "
        f"so these figures "
        "are more the backup policy's than the policy's."
    )
    if _is_stuck_alone(evidence):
        yield "Alone, the policy gets nowhere. If it should, `safemind check` looks for the cause."


def _set_aside(terrains: Sequence[str], walked: Sequence[str], counted: Sequence[str]) -> list[str]:
    left_out = {
        "it does not walk": [terrain for terrain in terrains if terrain not in walked],
        "the backup policy replaces the policy": [terrain for terrain in walked if terrain not in counted],
    }
    return [f"On {_listed(names)} {why}" for why, names in left_out.items() if names]


def _harms(evidence: Evidence) -> Iterator[str]:
    _, own, baseline, difference, _ = evidence
    if baseline is None or difference is None:
        return
    if own["fell"] > baseline["fell"]:
        chance = "" if difference["fell"].low > 0 else ", which may be chance"
        yield f"It falls more often: {own['fell']:.1%} of episodes against {baseline['fell']:.1%}{chance}."
    if "compliance" in own:
        # It is meant to walk otherwise than it is steered, so it is held to arriving and not to its pace.
        if own["success"] < GOAL_ALLOWANCE * baseline["success"]:
            yield f"It gets there less often: {own['success']:.0%} of episodes against {baseline['success']:.0%}."
    else:
        if _tracks_worse(own, baseline):
            yield f"It tracks worse: {own['tracking_error']:.3f} m/s against {baseline['tracking_error']:.3f} m/s."
        # Slowing a policy that overshoots, down to its command, is no harm.
        if own["walking_speed"] < SPEED_ALLOWANCE * min(baseline["walking_speed"], baseline["speed"]):
            yield f"It walks more slowly: {_speeds(own, baseline)}."
    if difference["violation_rate"].low > 0:
        yield f"It violates more: {_rates(own, baseline)}."


def _stops(each: Mapping[str, Evidence]) -> Iterator[str]:
    stopped = [
        terrain
        for terrain, (_, own, baseline, *_) in each.items()
        if baseline and walks(baseline) and not walks(own) and _tracks_worse(own, baseline)
    ]
    if stopped:
        yield f"It does not walk on {_listed(stopped)}, where the unfiltered policy does."


def _gain(evidence: Evidence) -> Verdict:
    episodes, own, baseline, difference, terrains = evidence
    assert baseline is not None and difference is not None
    if episodes < FEWEST_EPISODES:
        advice = f"use --episodes {math.ceil(FEWEST_EPISODES / terrains)} or more"
        return Verdict(NOT_SHOWN, [f"Too few episodes: {advice}. A verdict needs {FEWEST_EPISODES}, not {episodes}."])
    if difference["violation_rate"].high >= 0:
        return Verdict(NOT_SHOWN, [f"The difference in violations may be chance: {_rates(own, baseline)}."])
    if difference["recovery_rate"].high > MOST_BACKUP:
        doubt = (
            f"It violates less, {_rates(own, baseline)}, but the backup policy may are in control for most of the time."
        )
        return Verdict(NOT_SHOWN, [doubt])
    gain = f"It violates less, {_rates(own, baseline)}, with no more falls."
    share = f"the backup policy is in control {own['recovery_rate']:.0%} of the time"
    return Verdict(SAFER, [gain, f"It walks at {_speeds(own, baseline)}, and {share}."])


def _tracks_worse(own: Figures, baseline: Figures) -> bool:
    return own["tracking_error"] > TRACKING_ALLOWANCE * baseline["tracking_error"]


def _rates(own: Figures, baseline: Figures) -> str:
    return f"{own['violation_rate']:.2%} of steps against {baseline['violation_rate']:.2%}"


def _speeds(own: Figures, baseline: Figures) -> str:
    return f"{own['walking_speed']:.2f} m/s against {baseline['walking_speed']:.2f} m/s"


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
