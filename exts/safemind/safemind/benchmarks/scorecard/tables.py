"""The manual's tables, as Markdown, from the stored episodes."""

from collections.abc import Callable, Mapping
from functools import partial

from safemind.benchmarks.scorecard.plan import ERRANDS, HEADLINES, PUBLIC, SHIPPED
from safemind.benchmarks.scorecard.scores import Scores
from safemind.benchmarks.studies import SOLID
from safemind.common.markdown import table

_FIGURES: dict[str, Callable[[Scores], str]] = {
    "Violations [%]": lambda own: f"{100 * own.mean('violation_rate'):.{1 + (own.mean('violation_rate') < 0.01)}f}",
    "Falls": lambda own: str(own.count("fell")),
    "Tracking error [m/s]": lambda own: f"{own.mean('tracking_error'):.3f}",
}
_COMPARISONS = ("tight-joystick", "push-ablations", "jointly", "jointly-unpushed", "other-learned", "changes")


def _backup(own: Scores) -> str:
    return f"{100 * own.mean('recovery_rate'):.1f}"


def paired(first: str, groups: Mapping[str, Scores]) -> str:
    """Each group has a row for the policy alone, and one with the shield."""
    rows = []
    for label, own in groups.items():
        alone, shielded = own.where(method="unfiltered"), own.where(method="safemind")
        rows.append([label, str(len(alone)), "off", *(figure(alone) for figure in _FIGURES.values()), ""])
        rows.append(["", "", "**on**", *(f"**{figure(shielded)}**" for figure in _FIGURES.values()), _backup(shielded)])
    return table([first, "Episodes", "Shield", *_FIGURES, "Backup policy [%]"], rows)


def methods(study: str, scores: Scores) -> str:
    own = scores.where(study=study)
    each = {name: own.where(method=name) for name in own.names("method")}
    rows = (
        [f"`{name}`", str(len(part)), *(figure(part) for figure in _FIGURES.values()), _backup(part)]
        for name, part in each.items()
    )
    return table(["Method", "Episodes", *_FIGURES, "Backup policy [%]"], rows)


def headline(scores: Scores) -> str:
    return paired("Trial", {label: scores.where(policy=PUBLIC, study=study) for study, label in HEADLINES.items()})


def missions(scores: Scores) -> str:
    return paired("Missions", {"All": scores.where(study=ERRANDS)})


def card(policy: str, scores: Scores) -> str:
    own = scores.where(policy=policy)
    groups = {label: own.where(study=study) for study, label in HEADLINES.items()}
    mapped = {"Terrains without holes, with a map": SOLID, "Gaps and mixed ground, with a map": ("T9", "T12")}
    return paired("Trial", groups | {label: own.where(study="terrains", terrain=mapped[label]) for label in mapped})


TABLES: dict[str, Callable[[Scores], str]] = {
    "headline": headline,
    "missions": missions,
    **{study: partial(methods, study) for study in _COMPARISONS},
    **{f"card-{policy}": partial(card, policy) for policy in SHIPPED},
}
