"""From episodes to the figures of summary.json."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from safemind.evaluation.methods import BASELINE
from safemind.evaluation.statistics import Interval, percentile, resampled_means, wilson
from safemind.evaluation.verdict import judge, pareto_front
from safemind.sim.routes import route_set

KEYS = ("terrain", "method", "episode")
ALL = "all"
_COMPARED = ("violation_rate", "fell", "success", "tracking_error", "energy")
_WORST = 10


class Table:
    """The episodes' figures as arrays, and running means of their curves."""

    def __init__(self, routes: list[str], methods: list[str], episodes: int, rows: Iterable[dict[str, Any]]) -> None:
        self.routes, self.methods = routes, methods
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
        self.curves: dict[str, dict[str, list[float]]] = defaultdict(dict)
        for (name, method), total in totals.items():
            self.curves[name][method] = (total[1:] / total[0]).tolist()

    def select(self, method: str, routes: list[str], names: Iterable[str]) -> np.ndarray:
        """(episodes, names), in the same order for every method."""
        place = self.methods.index(method), [self.routes.index(route) for route in routes]
        return np.stack([self.columns[name][place].ravel() for name in names], axis=1)


def summarise(table: Table, weight: float) -> dict[str, Any]:
    """`weight` is the robot's [N]."""
    groups: dict[str, list[str]] = defaultdict(list, {ALL: table.routes})
    for route in table.routes:
        groups[route_set(route)].append(route)
    sets = list(groups)
    groups |= {route: [route] for route in table.routes}
    results = {
        group: {method: _figures(table, method, routes, weight) for method in table.methods}
        for group, routes in groups.items()
    }
    others = [method for method in table.methods if method != BASELINE and BASELINE in table.methods]
    comparisons = {group: {method: _paired(table, method, groups[group]) for method in others} for group in groups}
    return {
        "verdict": {method: judge(method, results[ALL], comparisons[ALL].get(method)) for method in table.methods},
        "sets": sets,
        "results": results,
        "against_unfiltered": comparisons,
        "pareto_front": {group: pareto_front(results[group]) for group in sets},
        "curves": dict(table.curves),
        "maps": table.maps,
        "worst_episodes": _worst(table),
    }


def _figures(table: Table, method: str, routes: list[str], weight: float) -> dict[str, Any]:
    names = list(table.columns)
    values = table.select(method, routes, names)
    resamples = dict(zip(names, resampled_means(values).T, strict=True))
    figures = {
        name: percentile(np.nanmean(column), resamples[name])
        for name, column in zip(names, values.T, strict=True)
        if not np.isnan(column).all()
    }
    for name in ("fell", "success"):
        figures[name] = wilson(figures[name].value, len(values))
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
    return {"episodes": len(values)} | {name: interval._asdict() for name, interval in figures.items()}


def _paired(table: Table, method: str, routes: list[str]) -> dict[str, Any]:
    """The method less the baseline, episode by episode."""
    differences = table.select(method, routes, _COMPARED) - table.select(BASELINE, routes, _COMPARED)
    intervals = map(percentile, differences.mean(0), resampled_means(differences).T)
    return {name: interval._asdict() for name, interval in zip(_COMPARED, intervals, strict=True)}


def _worst(table: Table) -> list[dict[str, Any]]:
    """Each method's share of the list, worst first."""
    shown = ("violation_rate", "fell", "upright_time", "tracking_error")
    worst = []
    for m, method in enumerate(table.methods):
        rates = table.columns["violation_rate"][m]
        for flat in np.argsort(-rates, axis=None, kind="stable")[: max(3, _WORST // len(table.methods))]:
            r, episode = np.unravel_index(flat, rates.shape)
            figures = {name: float(table.columns[name][m, r, episode]) for name in shown}
            worst.append({"terrain": table.routes[r], "method": method, "episode": int(episode), **figures})
    return worst
