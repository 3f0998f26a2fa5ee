"""Plots the risk that was set against the violations that the judge counted.

    python -m safemind.benchmarks.risk PICTURE FOLDER...

Each folder is an evaluation on `tight-limits` with `kappa-zero` and some of the `risk-N` methods.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from safemind.common.errors import UserError
from safemind.common.files import atomic_file
from safemind.evaluation.store import read_json

_NO_MARGIN = 50.0
"""With κ = 0 a row is as likely to move worse than its bound as better [%]."""


def violations_by_risk(results: dict) -> dict[float, dict[str, float]]:
    """One group's violation rate with its interval, by the risk that was set [%]."""
    risks = {name: float(name.removeprefix("risk-")) for name in results if name.startswith("risk-")}
    if not risks or "kappa-zero" not in results:
        raise UserError("The evaluation needs the method kappa-zero, and at least one such as risk-5.")
    ordered = sorted((risks | {"kappa-zero": _NO_MARGIN}).items(), key=lambda item: item[1])
    return {risk: results[name]["violation_rate"] for name, risk in ordered}


def plot_risk(picture: Path, folders: Sequence[Path]) -> None:
    figure = Figure(figsize=(4.6 * len(folders), 3.6), layout="constrained")
    for axes, folder in zip(figure.subplots(1, len(folders), sharey=True, squeeze=False)[0], folders, strict=True):
        summary = read_json(folder / "summary.json")
        for limit in summary["terrains"]:
            rates = violations_by_risk(summary["results"][limit])
            axes.plot([*rates], [100 * rate["value"] for rate in rates.values()], ".-", linewidth=1, label=limit)
        rates = violations_by_risk(summary["results"]["all"])
        value, low, high = ([100 * rate[part] for rate in rates.values()] for part in ("value", "low", "high"))
        axes.plot([*rates], value, "ko-", linewidth=2.5, label="all")
        axes.fill_between([*rates], low, high, color="k", alpha=0.12, linewidth=0)
        axes.set(xscale="log", xlabel="Risk that was set [%]", title=summary["robot"])
        axes.set_xticks([*rates], ["κ = 0" if risk == _NO_MARGIN else f"{risk:g}" for risk in rates])
        axes.minorticks_off()
    figure.axes[0].set_ylabel("Steps in violation [%]")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    with atomic_file(picture) as scratch:
        figure.savefig(scratch, metadata={"Date": None} if picture.suffix == ".svg" else None)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    plot_risk(Path(sys.argv[1]), [Path(folder) for folder in sys.argv[2:]])
