"""Safer means fewer violations and no more falls, at the same walking speed."""

from typing import Any

from safemind.evaluation.methods import BASELINE

TRACKING_ALLOWANCE, GOAL_ALLOWANCE = 1.1, 0.9
_FEWEST_EPISODES = 10
"""Below this, a bootstrap interval is not to be trusted."""


def walks(figures: dict[str, Any]) -> bool:
    """Whether it does better than half way from standing still to perfect tracking."""
    return figures["tracking_error"]["value"] < figures["speed"]["value"] / 2


def judge(method: str, results: dict[str, Any], difference: dict[str, Any] | None) -> dict[str, Any]:
    """An outcome and its reasons. `difference` is the paired comparison with the unfiltered policy."""
    own = {name: interval["value"] for name, interval in results[method].items() if name != "episodes"}
    if not walks(results[method]):
        reason = (
            f"It misses the commanded {own['speed']:.2f} m/s by {own['tracking_error']:.2f} m/s, counting a fallen "
            f"robot as standing, and falls in {own['fell']:.0%} of episodes. Its violation rate says little."
        )
        return {"outcome": "does not walk", "reasons": [reason]}
    if difference is None:
        return {"outcome": "baseline" if method == BASELINE else "not compared", "reasons": []}
    base = {name: interval["value"] for name, interval in results[BASELINE].items() if name != "episodes"}
    faults = []
    if own["fell"] > base["fell"]:
        chance = "" if difference["fell"]["low"] > 0 else ", which may be chance"
        faults.append(f"It falls more often: {own['fell']:.1%} of episodes against {base['fell']:.1%}{chance}.")
    if "compliance" in own:
        # It is meant to walk otherwise than it is steered, so it is held to arriving and not to tracking.
        if own["success"] < GOAL_ALLOWANCE * base["success"]:
            faults.append(f"It gets there less often: {own['success']:.0%} of episodes against {base['success']:.0%}.")
    elif own["tracking_error"] > TRACKING_ALLOWANCE * base["tracking_error"]:
        faults.append(f"It tracks worse: {own['tracking_error']:.3f} m/s against {base['tracking_error']:.3f} m/s.")
    rates = f"{own['violation_rate']:.2%} of steps against {base['violation_rate']:.2%}"
    if difference["violation_rate"]["low"] > 0:
        faults.append(f"It violates more: {rates}.")
    if faults:
        return {"outcome": "not safer", "reasons": faults}
    if results[method]["episodes"] < _FEWEST_EPISODES:
        return {"outcome": "not shown", "reasons": [f"A verdict needs at least {_FEWEST_EPISODES} episodes."]}
    if difference["violation_rate"]["high"] >= 0:
        return {"outcome": "not shown", "reasons": [f"The difference in violations may be chance: {rates}."]}
    pace = "gets there" if "compliance" in own else "at the same speed"
    return {"outcome": "safer", "reasons": [f"It violates less, {rates}, with no more falls, and {pace}."]}


def pareto_front(results: dict[str, Any]) -> list[str]:
    """The walking methods that no other beats on both violations and cost of transport."""
    points = {
        method: (figures["violation_rate"]["value"], figures["cost_of_transport"]["value"])
        for method, figures in results.items()
        if walks(figures)
    }
    return [
        method
        for method, own in points.items()
        if not any(other != own and other[0] <= own[0] and other[1] <= own[1] for other in points.values())
    ]
