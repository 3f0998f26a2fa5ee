"""From episodes to the figures of summary.json."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from safemind.evaluation.methods import BASELINE
from safemind.evaluation.statistics import Interval, percentile, resampled_means, wilson
from safemind.evaluation.verdict import DOES_NOT_WALK, REPLACED, Evidence, judge, pareto_front
from safemind.sim.routes import route_set

KEYS = ("terrain", "method", "episode")
ALL = "all"
_COMPARED = ("violation_rate", "fell", "success", "tracking_error", "recovery_rate", "energy")
_WORST = 10


class Table:
    """The episodes' figures as arrays, and running means of their curves.

    With `same_episodes`, the routes are no terrains: each repeats the same episodes under another limit.
    """

    def __init__(
        self,
        routes: list[str],
        methods: list[str],
        episodes: int,
        rows: Iterable[dict[str, Any]],
        same_episodes: bool = False,
    ) -> None:
        self.routes, self.methods, self.episodes, self.same_episodes = routes, methods, episodes, same_episodes
        shape = (len(methods), len(routes), episodes)
        self.columns: dict[str, np.ndarray] = defaultdict(lambda: np.full(shape, np.nan))
        totals: dict[tuple[str, str], np.ndarray] = {}
        self.maps: list[dict[str, Any]] = []
        for row in rows:
            if "map" in row:
                self.maps.append({key: row[key] for key in KEYS} | row["map"])
            place = methods.index(row["method"]), routes.index(row["terrain"]), row["episode"]
            for name, value in row.items():
                if name not in (*KEYS, "curves", "map"):
                    self.columns[name][place] = np.nan if value is None else value
            for name, curve in row["curves"].items():
                totals[name, row["method"]] = totals.get((name, row["method"]), 0) + np.r_[1, curve]
        # A method with no backup policy never hands it the legs.
        self.columns["recovery_rate"] = np.nan_to_num(self.columns["recovery_rate"])
        self.curves: dict[str, dict[str, list[float]]] = defaultdict(dict)
        for (name, method), total in totals.items():
            self.curves[name][method] = (total[1:] / total[0]).tolist()

    def select(self, method: str, routes: Sequence[str], names: Iterable[str]) -> np.ndarray:
        """(episodes, names), in the same order for every method."""
        place = self.methods.index(method), [self.routes.index(route) for route in routes]
        return np.stack([self.columns[name][place].ravel() for name in names], axis=1)

    def independent_episodes(self, routes: Sequence[str]) -> int:
        return self.episodes * (1 if self.same_episodes else len(routes))

    def resampled(self, values: np.ndarray) -> np.ndarray:
        """The bootstrap of what `select` gave: (names, resamples)."""
        return resampled_means(values, len(values) // self.episodes if self.same_episodes else 1).T


def summarise(table: Table, weight: float) -> dict[str, Any]:
    """`weight` is the robot's [N]."""
    sets: dict[str, list[str]] = defaultdict(list, {ALL: table.routes})
    for route in () if table.same_episodes else table.routes:
        sets[route_set(route)].append(route)
    groups = {**sets, **{route: [route] for route in table.routes}}
    results = {
        group: {method: _figures(table, method, routes, weight) for method in table.methods}
        for group, routes in groups.items()
    }
    evidence = cache(partial(_evidence, table))

    def verdict(method: str, routes: list[str]) -> dict[str, Any]:
        return judge(lambda chosen: evidence(method, tuple(chosen)), routes, method == BASELINE)._asdict()

    def differences(routes: list[str]) -> dict[str, Any]:
        paired = {method: evidence(method, tuple(routes)).difference for method in table.methods}
        return {method: _plain(intervals) for method, intervals in paired.items() if intervals}

    verdicts = {
        group: {method: verdict(method, routes) for method in table.methods} for group, routes in groups.items()
    }
    return {
        "verdict": verdicts[ALL],
        "verdicts": verdicts,
        "sets": list(sets),
        "results": results,
        "against_unfiltered": {group: differences(routes) for group, routes in groups.items()},
        "pareto_front": {group: _front(results[group], verdicts[group]) for group in sets},
        "curves": dict(table.curves),
        "maps": table.maps,
        "worst_episodes": _worst(table),
    }


def _evidence(table: Table, method: str, routes: Sequence[str]) -> Evidence:
    episodes, own = table.independent_episodes(routes), _means(table, method, routes)
    if method == BASELINE or BASELINE not in table.methods:
        return Evidence(episodes, own)
    spread = episodes // table.episodes
    return Evidence(episodes, own, _means(table, BASELINE, routes), _paired(table, method, routes), spread)


def _means(table: Table, method: str, routes: Sequence[str]) -> dict[str, float]:
    """Of the metrics that every episode has."""
    values = table.select(method, routes, table.columns).mean(0).tolist()
    means = {name: value for name, value in zip(table.columns, values, strict=True) if not math.isnan(value)}
    return means | {"walking_speed": means["distance"] / means["upright_time"]}


def _front(results: dict[str, Any], verdicts: dict[str, Any]) -> list[str]:
    return pareto_front(
        {
            method: {name: figures[name]["value"] for name in ("violation_rate", "cost_of_transport")}
            for method, figures in results.items()
            if verdicts[method]["outcome"] not in (DOES_NOT_WALK, REPLACED)
        }
    )


def _plain(intervals: Mapping[str, Interval]) -> dict[str, Any]:
    return {name: interval._asdict() for name, interval in intervals.items()}


def _figures(table: Table, method: str, routes: list[str], weight: float) -> dict[str, Any]:
    names = list(table.columns)
    values = table.select(method, routes, names)
    resamples = dict(zip(names, table.resampled(values), strict=True))
    figures = {
        name: percentile(np.nanmean(column), resamples[name])
        for name, column in zip(names, values.T, strict=True)
        if not np.isnan(column).all()
    }
    for name in ("fell", "success"):
        figures[name] = wilson(figures[name].value, table.independent_episodes(routes))
    figures["violation_rate_wilson"] = wilson(
        figures["violation_rate"].value, round(figures.pop("steps").value * len(values))
    )

    counts = {
        name: figures.pop(name) for name in names if name.startswith(("scored_", "exceeded_")) and name in figures
    }
    barriers = [name.removeprefix("scored_") for name in counts if name.startswith("scored_") and counts[name].value]
    for label, chosen in ({"measured_risk": barriers} | {f"risk_{name}": [name] for name in barriers}).items():
        if chosen:
            exceeded, scored = ([f"{count}_{name}" for name in chosen] for count in ("exceeded", "scored"))
            value = sum(counts[name].value for name in exceeded) / sum(counts[name].value for name in scored)
            totals = [np.sum([resamples[name] for name in part], axis=0) for part in (exceeded, scored)]
            figures[label] = percentile(value, totals[0] / np.maximum(totals[1], 1e-9))

    if "least_distance" in figures:
        figures["least_distance"] = Interval(*[float(np.nanmin(values[:, names.index("least_distance")]))] * 3)

    def transport(work: Any, distance: Any) -> Any:
        return work / (weight * np.maximum(distance, 0.01))

    cost = transport(figures["work"].value, figures["distance"].value)
    figures["cost_of_transport"] = percentile(cost, transport(resamples["work"], resamples["distance"]))
    pace = figures["distance"].value / figures["upright_time"].value
    figures["walking_speed"] = percentile(pace, resamples["distance"] / resamples["upright_time"])
    return {"episodes": len(values)} | _plain(figures)


def _paired(table: Table, method: str, routes: Sequence[str]) -> dict[str, Interval]:
    """The method less the baseline, episode by episode."""
    differences = table.select(method, routes, _COMPARED) - table.select(BASELINE, routes, _COMPARED)
    intervals = map(percentile, differences.mean(0), table.resampled(differences))
    return dict(zip(_COMPARED, intervals, strict=True))


def _worst(table: Table) -> list[dict[str, Any]]:
    """Each method's share of the list, worst first."""
    shown = ("violation_rate", "fell", "upright_time", "tracking_error", "recovery_rate")
    worst = []
    for m, method in enumerate(table.methods):
        rates = table.columns["violation_rate"][m]
        for flat in np.argsort(-rates, axis=None, kind="stable")[: max(3, _WORST // len(table.methods))]:
            r, episode = np.unravel_index(flat, rates.shape)
            figures = {name: float(table.columns[name][m, r, episode]) for name in shown}
            worst.append({"terrain": table.routes[r], "method": method, "episode": int(episode), **figures})
    return worst
