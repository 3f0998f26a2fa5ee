"""Runs a study's conditions, each into a folder of its own, and gathers their episodes."""

import csv
import json
import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from safemind import __version__
from safemind.benchmarks.studies import Condition
from safemind.common.errors import UserError
from safemind.common.files import atomic_file, write_text
from safemind.evaluation.chunks import Job
from safemind.evaluation.methods import has_policy, open_baselines
from safemind.evaluation.run import evaluate
from safemind.evaluation.store import FORMAT_VERSION, RUN_FILE, Store, read_json
from safemind.runtime.bundle import Bundle

KEYS = ("condition", "terrain", "method", "episode")
COLUMNS = (
    *("violation_rate", "fell", "success", "tracking_error", "energy", "pose_rmse", "jerk", "foot_impulse"),
    *("adaptation_time", "recovery_time", "robustness", "compliance", "wall_contact", "late_violation_rate"),
    *("mean_kappa", "active_clearance", "active_roll", "active_pitch", "violation_clearance"),
    *("cause_perception", "cause_foothold", "cause_transition", "cause_authority"),
    "recovery_rate",
)
"""What the claims need. Each condition's own episodes.csv has the rest."""


def run_study(
    bundle: Bundle,
    policy: str,
    conditions: Sequence[Condition],
    only: Sequence[str] | None,
    episodes: int,
    seed: int,
    output: Path,
    **where: Any,
) -> dict[str, Any]:
    """Of a condition's methods, those in `only` run, or by default all that can. `where` goes to `evaluate`."""
    chosen = {c.name: [m for m in c.methods if (m in only if only else has_policy(bundle, m))] for c in conditions}
    if not any(chosen.values()):
        raise UserError(f"This study has none of those methods. It has: {', '.join(conditions[0].methods)}.")
    baselines = open_baselines(bundle, {name for methods in chosen.values() for name in methods})
    sensing = _sensing_so_far(output) or conditions[0].scenario.sensing
    summaries, rows, done = {}, [], list[Condition]()
    for condition in (condition for condition in conditions if chosen[condition.name]):
        methods, folder, count = chosen[condition.name], output / condition.name, math.ceil(condition.share * episodes)
        scenario = replace(condition.scenario, sensing=sensing)
        job = Job(bundle, scenario, seed, {name: baselines[name] for name in methods if name in baselines})
        store = Store(folder, job)
        for earlier in done:
            if earlier.scenario == condition.scenario:
                store.adopt(output / earlier.name, condition.routes, methods)
        print(f"{condition.name}: {', '.join(methods)}", file=sys.stderr, flush=True)
        summary = evaluate(job, policy, list(condition.routes), methods, count, folder, **where)
        summaries[condition.name] = summary["results"]["all"]
        with (folder / "episodes.csv").open(encoding="utf-8", newline="") as file:
            rows += [_shortened(row) | {"condition": condition.name} for row in csv.DictReader(file)]
        done.append(condition)

    with atomic_file(output / "episodes.csv") as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["format_version", *KEYS, *COLUMNS], extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    summary = {"format_version": FORMAT_VERSION, "safemind_version": __version__, "policy": policy}
    summary |= {"robot": bundle.robot, "seed": seed, "episodes": episodes, "sensing": sensing, "conditions": summaries}
    write_text(output / "summary.json", json.dumps(summary, indent=1))
    template = files("safemind.evaluation.report").joinpath("study.html").read_text(encoding="utf-8")
    write_text(output / "report.html", jinja2.Template(template, autoescape=True).render(summary))
    return summary


def _sensing_so_far(output: Path) -> str | None:
    """A study ends with the sensing that it began with, since claims compare its conditions."""
    begun = sorted(output.glob(f"*/{RUN_FILE}"))
    # Release 0.1.0 names none.
    return read_json(begun[0]).get("scenario", {}).get("sensing", "ideal") if begun else None


def _shortened(row: dict[str, str]) -> dict[str, str]:
    row = row | {"recovery_rate": row.get("recovery_rate") or "0"}
    return row | {name: f"{float(row[name]):.4g}" for name in COLUMNS if row.get(name)}
