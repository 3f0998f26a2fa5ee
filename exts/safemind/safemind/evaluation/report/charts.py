"""The report's figures, as SVG data addresses."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np

from safemind.evaluation.metrics import CHANGE_WINDOW, CURVE_POINTS
from safemind.evaluation.rollout import METHODS

_COLOURS = dict(zip(METHODS, ("#0b6fb8", "#d55e00", "#009e73"), strict=False))


def draw_charts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Each chart's title and address."""
    curves, duration = summary["curves"], summary["scenario"]["duration"]
    times = (np.arange(CURVE_POINTS) + 0.5) * duration / CURVE_POINTS

    def lines(name: str, x: np.ndarray, shown: Callable[[np.ndarray], np.ndarray], labels: tuple[str, str]) -> str:
        axes = _axes(*labels)
        for method, values in curves[name].items():
            axes.plot(x, shown(np.array(values)), color=_COLOURS.get(method), label=method)
        if name == "kappa":
            axes.axvline(0, color="0.6", linestyle=":")
        else:
            axes.set_ylim(bottom=0)
        return _address(axes)

    charts = [
        ("Violations over time", lines("violation", times, lambda v: 100 * v, ("time [s]", "steps in violation [%]"))),
        ("Pose RMSE over time", lines("pose_squared", times, np.sqrt, ("time [s]", "pose RMSE"))),
    ]
    if "kappa" in curves:
        labels = ("time from the base reaching a new terrain [s]", "mean kappa")
        charts.append(
            (
                "Kappa across terrain changes",
                lines("kappa", np.linspace(*CHANGE_WINDOW, CURVE_POINTS), np.asarray, labels),
            )
        )
    return [*charts, ("Safety against energy (filled: on the Pareto front)", _pareto(summary))]


def _pareto(summary: dict[str, Any]) -> str:
    axes = _axes("cost of transport", "steps in violation [%]")
    for method, figures in summary["results"]["all"].items():
        x, y, colour = figures["cost_of_transport"], figures["violation_rate"], _COLOURS.get(method)
        axes.hlines(100 * y["value"], x["low"], x["high"], color=colour, linewidth=1)
        axes.vlines(x["value"], 100 * y["low"], 100 * y["high"], color=colour, linewidth=1)
        face = colour if method in summary["pareto_front"]["all"] else "white"
        axes.plot(x["value"], 100 * y["value"], "o", color=colour, markerfacecolor=face, markersize=8, label=method)
    axes.set_ylim(bottom=0)
    return _address(axes)


def _axes(x_label: str, y_label: str) -> Any:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(5.2, 3), layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    return axes


def _address(axes: Any) -> str:
    import matplotlib

    axes.legend(frameon=False)
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "safemind"}):
        axes.figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
