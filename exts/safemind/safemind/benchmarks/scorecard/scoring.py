"""Runs the studies. Each evaluation has its own folder, and resumes."""

import csv
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from safemind.benchmarks.scorecard.plan import PUBLIC, STUDIES
from safemind.common.shipped import policy_path, shipped_policies
from safemind.evaluation.chunks import Job
from safemind.evaluation.methods import open_baselines
from safemind.evaluation.run import evaluate
from safemind.evaluation.store import RUN_FILE, read_json
from safemind.runtime.foreign import open_policy
from safemind.sim.routes import parse_routes
from safemind.sim.scenario import Scenario, read_scenario


def score(folder: Path, study_name: str, policy: str, seed: int, workers: int) -> None:
    """A public policy is read from NAME.toml in `folder`, and a run from NAME."""
    source = (
        policy if policy in shipped_policies() else str(folder / (f"{policy}.toml" if policy in PUBLIC else policy))
    )
    study, bundle = STUDIES[study_name], open_policy(policy_path(source))
    scenario, listed = read_scenario(Path(study.preset)) if study.preset else (Scenario(), None)
    bundle, methods = replace(bundle, settings=bundle.settings_for(), compiled=True), list(study.methods)
    job = Job(bundle, scenario.updated(study.settings), seed, open_baselines(bundle, methods))
    routes = parse_routes(study.terrains.split(",") if study.terrains else listed or [])
    evaluate(job, source, routes, methods, study.episodes, folder / study_name / policy, workers)


def scored_episodes(folder: Path) -> Iterator[dict[str, str]]:
    """Of every study and policy. All must have been run."""
    for name, study in STUDIES.items():
        for policy in study.policies:
            keys = {"study": name, "policy": policy, "seed": str(read_json(folder / name / policy / RUN_FILE)["seed"])}
            with (folder / name / policy / "episodes.csv").open(newline="", encoding="utf-8") as file:
                yield from (row | keys for row in csv.DictReader(file))
