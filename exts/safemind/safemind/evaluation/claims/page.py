"""The Markdown page of claims."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from safemind.common.errors import UserError
from safemind.evaluation.claims.catalogue import CLAIMS, UNTESTED, Pick
from safemind.evaluation.claims.episodes import FAILS, HOLDS, Episodes, Finding
from safemind.evaluation.claims.episodes import UNTESTED as NOT_TESTED
from safemind.evaluation.methods import BASELINES
from safemind.evaluation.statistics import Interval
from safemind.evaluation.store import read_json
from safemind.evaluation.study_run import COLUMNS

_HEAD = ["Episodes", "Violations [%]", "Falls", "Tracking error [m/s]", "Energy [N²m²]"]
_HOW = """\
A ratio is the rival's figure over SafeMind's, so above 1 favours SafeMind. With several rivals it is the best one's,
which is named. A claim **holds** if the ratio's whole 95 % interval, from a bootstrap over paired episodes, is above
what it needs. It **doesn't hold** otherwise, which includes too few episodes to tell. A claim that something never
happens shows its rate instead. The paper's ratios are there for scale: its limits, terrains and gains are unpublished.
[baselines.md](baselines.md) describes the methods and the studies."""


def render_page(folder: Path) -> str:
    """`folder` holds one study's folder for each robot."""
    summaries = {path.parent: read_json(path) for path in sorted(folder.glob("*/summary.json"))}
    summaries = {path: summary for path, summary in summaries.items() if "conditions" in summary}
    if not summaries:
        raise UserError(f"{folder} holds no study. It needs a folder from evaluate --study for each robot.")
    robots = {summary["robot"]: Episodes(path / "episodes.csv") for path, summary in summaries.items()}
    found = {
        robot: {claim: episodes.test(claim) for claims in CLAIMS.values() for claim in claims}
        for robot, episodes in robots.items()
    }
    lines = ["# The paper's claims", "", "`safemind claims` writes this page from stored episodes. Do not edit it.", ""]
    for summary in summaries.values():
        tally = Counter(finding.verdict for finding in found[summary["robot"]].values())
        ran = {method for _, method, _ in robots[summary["robot"]].groups}
        absent = ", ".join(f"`{name}`" for name in BASELINES if name not in ran)
        lines.append(
            f"- `{summary['robot']}`: {summary['episodes']} episodes for each terrain and method, seed "
            f"{summary['seed']}. {tally[HOLDS]} claims hold, {tally[FAILS]} don't, and {tally[NOT_TESTED]} were not "
            f"tested.{f' Not run: {absent}.' if absent else ''}"
        )
    lines += ["", _HOW]
    for title, claims in CLAIMS.items():
        rows = [[c.text, c.paper, f"{c.bound:.3g}", *(_finding(found[robot][c]) for robot in robots)] for c in claims]
        lines += _table(f"## {title}", ["Claim", "Paper", "Needs", *(f"`{robot}`" for robot in robots)], rows)
    lines += _table("## Not tested", ["Claim", "Why"], UNTESTED.items())
    for robot, episodes in robots.items():
        lines += _measurements(robot, episodes)
    return "\n".join(lines) + "\n"


def _measurements(robot: str, episodes: Episodes) -> Iterator[str]:
    keys = list(episodes.groups)
    methods = list(dict.fromkeys(method for condition, method, _ in keys if condition == "terrains"))
    terrains = list(dict.fromkeys(terrain for condition, _, terrain in keys if condition == "terrains"))

    def figures(condition: str, method: str, terrain: str | None = None) -> list[str]:
        pick = Pick((condition,), (method,), terrains=(terrain,) if terrain else None)
        fell, error, energy = (
            episodes.values(pick._replace(metric=name), method) for name in ("fell", "tracking_error", "energy")
        )
        rate = _interval(Interval(*(100 * value for value in episodes.mean(pick))))
        return [str(len(fell)), rate, f"{fell.sum():.0f}", f"{error.mean():.3f}", f"{energy.mean():.0f}"]

    rows: Iterable[Sequence[str]] = ([f"`{method}`", *figures("terrains", method)] for method in methods)
    yield from _table(f"## `{robot}` on the twelve terrains", ["Method", *_HEAD], rows)
    rows = ([f"`{method}`", *figures("terrains", method, "T1")] for method in methods)
    yield from _table("### On flat ground alone", ["Method", *_HEAD], rows)
    rows = ([terrain, *figures("terrains", "safemind", terrain)] for terrain in terrains if "safemind" in methods)
    yield from _table("### SafeMind by terrain", ["Terrain", *_HEAD], rows)
    causes = {
        name.removeprefix("cause_"): episodes.values(Pick(("failures",), metric=name), "safemind")
        for name in COLUMNS
        if name.startswith("cause_")
    }
    yield from _table("### Its falls by cause", ["Cause", "Falls"], _counts(causes))
    others = dict.fromkeys(key[:2] for key in keys if key[0] not in ("terrains", "failures"))
    rows = ([condition, f"`{method}`", *figures(condition, method)] for condition, method in others)
    yield from _table("### The other conditions", ["Condition", "Method", *_HEAD], rows)


def _counts(flags: Mapping[str, np.ndarray]) -> list[list[str]]:
    return [[name, f"{values.sum():.0f}"] for name, values in flags.items() if len(values)]


def _table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    body = [f"| {' | '.join(row)} |" for row in rows]
    return ["", title, "", f"| {' | '.join(head)} |", "|---" * len(head) + "|", *body] if body else []


def _finding(finding: Finding) -> str:
    if finding.figure is None:
        return finding.verdict
    verdict = f"**{HOLDS}**" if finding.verdict == HOLDS else finding.verdict
    return f"{verdict}: {_interval(finding.figure)}" + (f", `{finding.best}`" if finding.best else "")


def _interval(figure: Interval) -> str:
    value, low, high = ("∞" if math.isinf(x) else np.format_float_positional(x, 3, False, False, "-") for x in figure)
    return f"{value} ({low}–{high})"
