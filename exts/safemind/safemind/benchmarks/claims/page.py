"""The Markdown page of claims."""

import html
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safemind.benchmarks.claims.catalogue import CLAIMS, UNTESTED, Claim, Never, Pick
from safemind.benchmarks.claims.episodes import Episodes
from safemind.benchmarks.claims.findings import FAILS, HOLDS, Finding, examine
from safemind.benchmarks.claims.findings import UNTESTED as NOT_TESTED
from safemind.benchmarks.studies import SOLID
from safemind.benchmarks.study_run import COLUMNS
from safemind.common.errors import UserError
from safemind.common.markdown import table
from safemind.evaluation.methods import BASELINES
from safemind.evaluation.statistics import FEWEST_EPISODES, Interval, wilson
from safemind.evaluation.store import read_json

_HEAD = ["Episodes", "Violations [%]", "Falls", "Tracking error [m/s]", "Backup policy [%]", "Energy [N²m²]"]
_HOW = """\
A ratio reads as its sentence does: the subject's figure, which is SafeMind's unless another is named, over the figure
that it is compared with. Of several rivals the best counts, and is named. Where either figure is zero, both are shown
instead, as shares or in seconds. A claim **holds** if the ratio's whole 95 % interval, from a bootstrap over paired
episodes, is on the side that it needs, and **doesn't hold** otherwise. With under ten episodes it is **not tested**.

A claim that something never happens shows the episodes in which it did, and the 95 % Wilson interval of their share.
Where it holds, that bound is all that the episodes prove. A violation rate of zero gets the same bound.

The paper's ratios are there for scale: its limits, terrains and gains are unpublished. Backup policy is the share of
the time for which the backup policy was in control; a dash means that the study did not store it.
SafeMind's manual describes the methods and the studies, under Evaluation."""


def render_page(folder: Path) -> str:
    """`folder` holds one study's folder for each policy."""
    summaries = {path.parent.name: read_json(path) for path in sorted(folder.glob("*/summary.json"))}
    summaries = {name: summary for name, summary in summaries.items() if "conditions" in summary}
    if not summaries:
        raise UserError(f"{folder} holds no study. It needs a folder from evaluate --study for each policy.")
    studies = {name: Episodes(folder / name / "episodes.csv") for name in summaries}
    found = {
        policy: {claim: examine(claim, episodes) for claims in CLAIMS.values() for claim in claims}
        for policy, episodes in studies.items()
    }
    lines = ["# The paper's claims", "", "`safemind claims` writes this page from stored episodes. Do not edit it.", ""]
    for name, summary in summaries.items():
        tally = Counter(finding.verdict for finding in found[name].values())
        ran = {method for _, method, _ in studies[name].groups}
        absent = ", ".join(f"`{method}`" for method in BASELINES if method not in ran)
        lines.append(
            f"- `{name}`: {summary['episodes']} episodes for each terrain and method, seed "
            f"{summary['seed']}, {summary.get('sensing', 'ideal')} sensing. Claims that hold: {tally[HOLDS]}; "
            f"that don't: {tally[FAILS]}; not tested: {tally[NOT_TESTED]}.{f' Not run: {absent}.' if absent else ''}"
        )
    lines += ["", _HOW]
    for title, claims in CLAIMS.items():
        rows = [[c.text, *_demand(c), *(_finding(found[policy][c]) for policy in studies)] for c in claims]
        tallies = "; ".join(f"{policy}: {_tally([found[policy][claim] for claim in claims])}" for policy in studies)
        head = ["Claim", "Paper", "Needs", *(f"`{policy}`" for policy in studies)]
        lines += ["", f"## {title}", "", f"<details><summary>{html.escape(tallies)}</summary>"]
        lines += ["", table(head, rows), "", "</details>"]
    lines += _table("## Not tested", ["Claim", "Why"], UNTESTED.items())
    for name, summary in summaries.items():
        lines += _measurements(name, summary, studies[name])
    return "\n".join(lines) + "\n"


def _tally(findings: Sequence[Finding]) -> str:
    held, failed = (sum(finding.verdict == verdict for finding in findings) for verdict in (HOLDS, FAILS))
    return f"{held} of {held + failed} hold" if held + failed else NOT_TESTED


def _measurements(policy: str, summary: dict[str, Any], episodes: Episodes) -> Iterator[str]:
    keys = list(episodes.groups)
    methods = list(dict.fromkeys(method for condition, method, _ in keys if condition == "terrains"))
    terrains = list(dict.fromkeys(terrain for condition, _, terrain in keys if condition == "terrains"))

    def figures(condition: str, method: str, *among: str) -> list[str]:
        pick = Pick((condition,), (method,), terrains=among or None)
        fell, error, energy = (
            episodes.values(pick._replace(metric=name), method) for name in ("fell", "tracking_error", "energy")
        )
        rate, backup = _violation_rate(episodes.mean(pick), len(fell)), _backup_share(summary, episodes, pick)
        return [str(len(fell)), rate, f"{fell.sum():.0f}", f"{error.mean():.3f}", backup, f"{energy.mean():.0f}"]

    rows: Iterable[Sequence[str]] = ([f"`{method}`", *figures("terrains", method)] for method in methods)
    yield from _table(f"## `{policy}` on the twelve terrains", ["Method", *_HEAD], rows)
    yield from ["", "<details><summary>By terrain, and the other conditions</summary>"]
    for title, among in (("Without holes", SOLID), ("On flat ground alone", ("T1",))):
        rows = ([f"`{method}`", *figures("terrains", method, *among)] for method in methods)
        yield from _table(f"### {title}", ["Method", *_HEAD], rows)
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
    yield from ["", "</details>"]


def _backup_share(summary: dict[str, Any], episodes: Episodes, pick: Pick) -> str:
    (condition,), (method,) = pick.conditions, pick.methods
    share = episodes.values(pick._replace(metric="recovery_rate"), method).mean()
    if np.isnan(share):
        # Release 0.1.0 kept it for a whole condition only, and only for methods with a filter.
        figures = summary["conditions"].get(condition, {}).get(method)
        share = figures and figures.get("recovery_rate", {"value": 0.0})["value"]
        if share is None or (share > 0 and pick.terrains):
            return "–"
    return f"{100 * share:.1f}"


def _counts(flags: Mapping[str, np.ndarray]) -> list[list[str]]:
    return [[name, f"{values.sum():.0f}"] for name, values in flags.items() if len(values)]


def _table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    body = list(rows)
    return ["", title, "", table(head, body)] if body else []


def _demand(claim: Claim) -> list[str]:
    """The paper's figure, and what ours needs."""
    if isinstance(claim, Never):
        return ["none", "none"]
    return [_number(round(claim.paper, 2)) if claim.paper else "", f"{claim.side} {_number(claim.bound)}"]


def _finding(finding: Finding) -> str:
    figure, episodes = finding.figure, finding.episodes
    if figure is None:
        return finding.verdict + (f": {episodes} episodes" if 0 < episodes < FEWEST_EPISODES else "")
    if finding.means is None:
        share = f"under {_number(100 * figure.high)}" if figure.value == 0 else _span(_percent(figure))
        shown = f"{round(figure.value * episodes)} of {episodes} ({share} %)"
    elif 0 in finding.means:
        shown = " against ".join(map(_number, finding.means))
    else:
        shown = _interval(figure)
    verdict = f"**{HOLDS}**" if finding.verdict == HOLDS else finding.verdict
    return f"{verdict}: {shown}" + (f", `{finding.best}`" if finding.best else "")


def _violation_rate(rate: Interval, episodes: int) -> str:
    if episodes < FEWEST_EPISODES:
        return _number(100 * rate.value)
    if rate.value == 0:
        # The share of steps cannot exceed the share of episodes that have any.
        return f"0 (under {_number(100 * wilson(0, episodes).high)})"
    return _interval(_percent(rate))


def _percent(figure: Interval) -> Interval:
    return Interval(*(100 * value for value in figure))


def _interval(figure: Interval) -> str:
    return f"{_number(figure.value)} ({_span(figure)})"


def _span(figure: Interval) -> str:
    return f"{_number(figure.low)}–{_number(figure.high)}"


def _number(value: float) -> str:
    return "∞" if math.isinf(value) else np.format_float_positional(value, 3, False, False, "-")
