"""Finished chunks on disk. Each is one file, written atomically, so a kill loses or repeats none."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from safemind import __version__
from safemind.common.errors import UserError, canonical
from safemind.common.files import read_text, write_text
from safemind.common.tables import Table
from safemind.evaluation.chunks import CHUNK_SIZE, Chunk, Job
from safemind.evaluation.methods import METHODS, open_baselines
from safemind.evaluation.tight_limits import calibrate
from safemind.migrations import FIRST_SCENARIO_DEFAULTS, FORMER_MOTOR_LIMITS
from safemind.runtime.bundle import Bundle
from safemind.sim.routes import parse_routes
from safemind.sim.scenario import Scenario

FORMAT_VERSION = 1
RUN_FILE = "run.json"


class Store:
    """A folder belongs to one bundle, scenario and seed. More terrains, methods or episodes may be added to it."""

    def __init__(self, directory: Path, job: Job) -> None:
        self.directory, self.job = directory, job
        """The job as the folder means it, which for a release's folder is with that release's defaults."""
        baselines = {f"{name} policy": bundle.manifest["sha256"] for name, bundle in job.baselines.items()}
        if not (directory / RUN_FILE).exists():
            if any(directory.glob("chunks/*.json")):
                raise UserError(f"{directory} holds results but no {RUN_FILE} to say of what. Choose another --output.")
            write_text(directory / RUN_FILE, json.dumps(_identity(job), indent=1))
        earlier = read_json(directory / RUN_FILE)
        scenario = _stored_scenario(directory, earlier)
        if "sensing" not in earlier["scenario"]:
            kept = {name: getattr(scenario, name) for name in {*FIRST_SCENARIO_DEFAULTS} - job.scenario.stated}
            self.job = replace(job, scenario=replace(job.scenario, **kept))
        if "ambient" not in earlier["scenario"]:
            self.job = replace(self.job, defaults=FORMER_MOTOR_LIMITS.get(job.bundle.robot, {}))
        recorded = earlier | {name: value for name, value in baselines.items() if name not in earlier}
        meant = recorded | {"scenario": scenario.plain(), "safemind_version": __version__}
        different = [name for name, value in (_identity(self.job) | baselines).items() if meant.get(name) != value]
        if different:
            raise UserError(
                f"{directory} holds an evaluation with another {' and '.join(different)}. Choose another --output."
            )
        if recorded != earlier:
            write_text(directory / RUN_FILE, json.dumps(recorded, indent=1))

    def calibrate(self) -> None:
        """Give `job` its tight limits. They are found once, and kept with the results."""
        run, job = read_json(self.directory / RUN_FILE), self.job
        if job.scenario.tighten and "tight_limits" not in run:
            run["tight_limits"] = calibrate(job.bundle, job.scenario, job.seed)
            write_text(self.directory / RUN_FILE, json.dumps(run, indent=1))
        self.job = replace(job, tight=_stored_limits(self.directory, run, job.scenario))

    def adopt(self, other: Path, routes: Sequence[str], methods: Sequence[str]) -> None:
        """Copy what the folder of another evaluation of the same bundle and seed holds, if its scenario is the same."""
        if _stored_scenario(other, read_json(other / RUN_FILE)).plain() != self.job.scenario.plain():
            return
        for route, method in product(routes, methods):
            for path in (other / "chunks").glob(f"{route}_{method}_*.json"):
                write_text(self.directory / "chunks" / path.name, path.read_text(encoding="utf-8"))

    def has(self, chunk: Chunk) -> bool:
        """A damaged file counts as missing, and is computed again."""
        try:
            return len(self.read(chunk)) == chunk.size
        except (UserError, KeyError):
            return False

    def read(self, chunk: Chunk) -> list[dict[str, Any]]:
        return read_json(_chunk_path(self.directory, chunk))["episodes"]

    def write(self, chunk: Chunk, rows: list[dict[str, Any]]) -> None:
        write_text(
            _chunk_path(self.directory, chunk),
            json.dumps({"format_version": FORMAT_VERSION, "episodes": rows}, allow_nan=False),
        )


def _identity(job: Job) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "safemind_version": __version__,
        "bundle": job.bundle.manifest["sha256"],
        "scenario": job.scenario.plain(),
        "seed": job.seed,
        "compiled": job.bundle.compiled,
    }


def _stored_scenario(directory: Path, run: dict[str, Any]) -> Scenario:
    try:
        return Scenario(sensing="ideal").updated(run.get("scenario", ()))
    except UserError as error:
        raise UserError(f"{directory / RUN_FILE} is damaged, or is from a newer SafeMind: {error}") from error


def _stored_limits(directory: Path, run: dict[str, Any], scenario: Scenario) -> dict[str, float]:
    try:
        table = Table(run.get("tight_limits", {}))
        return {name: table.number(name, 1e-9, 1e9) for name in scenario.tighten}
    except UserError as error:
        raise UserError(f"{directory / RUN_FILE} is damaged: tight_limits: {error}") from error


def default_folder(job: Job, *words: str) -> Path:
    """The same job finds its folder again, and another job gets its own."""
    digest = hashlib.sha256(json.dumps(_identity(job), sort_keys=True).encode()).hexdigest()[:6]
    return Path("results", "-".join([*filter(None, words), digest]).casefold())


def find_episode(directory: Path, bundle: Bundle, name: str) -> tuple[Job, Chunk, int]:
    """What ran the episode "TERRAIN:METHOD:N" of an evaluation, and N."""
    run, wanted = read_json(directory / RUN_FILE), re.fullmatch(r"([\w+]+):([\w.-]+):(\d+)", name.strip())
    if run["bundle"] != bundle.manifest["sha256"]:
        raise UserError(f"{directory} is an evaluation of another policy.")
    if wanted:
        scenario, method, number = _stored_scenario(directory, run), wanted[2].casefold(), int(wanted[3])
        tight = _stored_limits(directory, run, scenario)
        route = canonical("limit", wanted[1], tight) if tight else parse_routes([wanted[1]])[0]
        bundle = replace(bundle, compiled=run["compiled"])
        baselines = open_baselines(bundle, METHODS.keys() & {method})
        job = Job(bundle, scenario, run["seed"], baselines, tight)
        for count in range(CHUNK_SIZE, number % CHUNK_SIZE, -1):
            chunk = Chunk(route, method, number - number % CHUNK_SIZE, count)
            if _chunk_path(directory, chunk).exists():
                return job, chunk, number
    raise UserError(f"{directory} holds no episode {name!r}. Name one as TERRAIN:METHOD:N, such as T5:safemind:0.")


def _chunk_path(directory: Path, chunk: Chunk) -> Path:
    return directory / "chunks" / ("_".join(map(str, chunk)) + ".json")


def read_json(path: Path) -> dict[str, Any]:
    """One of an evaluation's files, if its format is known."""
    try:
        values = json.loads(read_text(path, max_bytes=1 << 26))
        version = values["format_version"]
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError) as error:
        raise UserError(f"{path} is damaged, or is not one of SafeMind's results.") from error
    if version != FORMAT_VERSION:
        raise UserError(f"{path} has format {version}, and this SafeMind reads {FORMAT_VERSION}. Upgrade SafeMind.")
    return values
