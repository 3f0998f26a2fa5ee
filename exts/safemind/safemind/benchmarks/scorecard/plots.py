"""The manual's plots, from the stored episodes."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from safemind.benchmarks.scorecard.plan import HEADLINES, POLICIES, RISKS
from safemind.benchmarks.scorecard.scores import Scores
from safemind.sim.scenario import TIGHT_LIMITS

_SIDES = {"unfiltered": ("The policy alone", "0.6"), "safemind": ("With the shield", "tab:blue")}
_ROWS = {"violation_rate": "Violations [%]", "fell": "Falls [%]"}


def policies(scores: Scores) -> Figure:
    figure = Figure(figsize=(12, 6), layout="constrained")
    for row, (name, title) in zip(figure.subplots(2, len(HEADLINES), sharey=True), _ROWS.items(), strict=True):
        for axes, study in zip(row, HEADLINES, strict=True):
            own = scores.where(study=study)
            values = [[100 * own.where(policy=p, method=method).mean(name) for p in POLICIES] for method in _SIDES]
            axes.hlines([*POLICIES.values()], *values, color="0.85")
            for side, (label, color) in zip(values, _SIDES.values(), strict=True):
                axes.plot(side, [*POLICIES.values()], "o", color=color, label=label, clip_on=False)
            axes.set(xlabel=title, xlim=0, title=study)
    figure.axes[0].invert_yaxis()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def limits(scores: Scores) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    bars, lines = figure.subplots(1, 2, width_ratios=(3, 2))
    tight, risky = scores.where(study="tight-joystick"), scores.where(study="risk")
    places = np.arange(len(TIGHT_LIMITS))
    for shift, method in enumerate(methods := tight.names("method")):
        rates = [100 * tight.where(method=method, terrain=limit).mean("violation_rate") for limit in TIGHT_LIMITS]
        bars.bar(places + (shift + 0.5) * 0.8 / len(methods) - 0.4, rates, 0.8 / len(methods), label=method)
    bars.set(xticks=places, xticklabels=[*TIGHT_LIMITS], ylabel=_ROWS["violation_rate"])
    for limit in TIGHT_LIMITS:
        rates = [100 * risky.where(method=method, terrain=limit).mean("violation_rate") for method in RISKS]
        lines.plot(RISKS, rates, ".-", label=limit)
    bars.legend(ncols=len(methods), frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    lines.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


PLOTS: dict[str, Callable[[Scores], Figure]] = {make.__name__: make for make in (policies, limits)}
