"""What the benchmarks store with `--output`, and tables of it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from safemind.common.errors import UserError
from safemind.common.files import write_text
from safemind.common.markdown import table
from safemind.evaluation.store import FORMAT_VERSION, read_json

Figures = dict[str, Any]
_TICKS = {
    "compiled": "Compiled",
    "C library": "The [C library](c.md), called from Python",
    "onnxruntime": "onnxruntime",
    "qpth": "qpth alone",
}


def read_timings(path: Path) -> dict[str, Figures]:
    """By the benchmark's part. A file that is not there holds none."""
    timings = read_json(path).get("timings") if path.exists() else {}
    if not isinstance(timings, dict):
        raise UserError(f"{path} holds something other than timings. Choose another --output.")
    return timings


def store_timings(path: Path, part: str, figures: Figures) -> None:
    """The other parts stay as they are, and so do this part's other rows."""
    timings = read_timings(path)
    timings[part] = timings.get(part, {}) | figures
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, "timings": timings}, indent=1) + "\n")


def tick(figures: Figures) -> str:
    def row(name: str) -> list[str]:
        ratio = "" if name == "qpth" else f"{figures['qpth']['p99'] / figures[name]['p99']:.3g}×"
        return [_TICKS[name], *(f"{1e3 * figures[name][key]:.2f}" for key in ("median", "p99")), ratio]

    return table(["", "Median [ms]", "p99 [ms]", "qpth's p99 against it"], map(row, _TICKS))


def training(figures: Figures) -> str:
    def row(task: str) -> list[str]:
        own = figures[task]
        speeds = own["steps_per_second"], own["without_filter"]
        share, peak = f"{100 * speeds[0] / speeds[1]:.0f}", f"{own['peak_bytes'] / 1e9:.1f}"
        return [f"`{task}`", *(f"{speed:,.0f}" for speed in speeds), share, peak]

    return table(["Task", "With [steps/s]", "Without [steps/s]", "Share [%]", "Peak memory [GB]"], map(row, figures))


def qp(figures: Figures) -> str:
    def row(name: str) -> list[str]:
        peers = [figures[name][peer] for peer in ("qpth", "qpax", "daqp")]
        return [name, f"{1e3 * peers[0]['ours']:.1f}", *(f"{peer['theirs'] / peer['ours']:.3g}×" for peer in peers)]

    header = ["Constraints, problems", "Forward and backward [ms]", "qpth", "qpax", "DAQP, forward only"]
    return table(header, map(row, figures))


def deploy(figures: Figures) -> str:
    rows = (
        [name, f"{own['ticks']:,}", str(own["missed"]), *(f"{1e3 * own['tick'][key]:.1f}" for key in ("p50", "p99"))]
        for name, own in figures.items()
    )
    return table(["Policy, link", "Ticks", "Missed deadlines", "Median tick [ms]", "p99 [ms]"], rows)


def against(figures: Figures) -> str:
    def row(name: str) -> list[str]:
        ours, theirs = figures[name]["ours"], figures[name]["theirs"]
        return [name, f"{1e3 * ours:,.2f}", f"{1e3 * theirs:,.2f}", f"{theirs / ours:.2f}"]

    return table(["A tick or an iteration", "Now [ms]", "Before [ms]", "Times as fast"], map(row, figures))


def regions(figures: Figures) -> str:
    rows = ([name, *(f"{1e3 * own[key]:.2f}" for key in ("setting", "median", "p99"))] for name, own in figures.items())
    return table(["Regions", "Setting them [ms]", "A call: median [ms]", "p99 [ms]"], rows)


def registers(figures: Figures) -> str:
    def row(name: str) -> list[str]:
        own = figures[name]
        sizes = (f"{own[key] / 1e3:.1f}" for key in ("stack", "spills"))
        return [name, str(own["registers"]), *sizes, f"{own['float64']:,}"]

    return table(["Kernel", "Registers", "Stack [kB]", "Spill stores [kB]", "Operations in float64"], map(row, figures))


TIMING_TABLES: dict[str, Callable[[Figures], str]] = {make.__name__: make for make in (qp, training, tick, deploy)}
"""Those in the manual. Each is named for the part that it shows."""
