"""Whether a claim holds on a study's episodes."""

from typing import NamedTuple

import numpy as np

from safemind.benchmarks.claims.catalogue import Claim, Never, Pick, Ratio
from safemind.benchmarks.claims.episodes import Episodes
from safemind.evaluation.statistics import FEWEST_EPISODES, Interval, percentile, resampled_means, wilson

HOLDS, FAILS, UNTESTED = "holds", "doesn't hold", "not tested"


class Finding(NamedTuple):
    verdict: str
    episodes: int
    figure: Interval | None = None
    """The ratio; or, for what should never happen, the share of episodes in which it did."""
    means: tuple[float, float] | None = None
    """Of a ratio's subject and its reference."""
    best: str = ""
    """The rival that counted, where there was a choice."""


def examine(claim: Claim, episodes: Episodes) -> Finding:
    return _examine_never(claim, episodes) if isinstance(claim, Never) else _examine_ratio(claim, episodes)


def _examine_never(claim: Never, episodes: Episodes) -> Finding:
    values = episodes.values(claim.event, claim.event.methods[0])
    happened = values[np.isfinite(values)] > 0
    if len(happened) < FEWEST_EPISODES:
        return Finding(UNTESTED, len(happened))
    return Finding(FAILS if happened.any() else HOLDS, len(happened), wilson(happened.mean(), len(happened)))


def _examine_ratio(claim: Ratio, episodes: Episodes) -> Finding:
    """It holds if its whole interval does. The best of several rivals is chosen anew in each resample."""
    subjects, references = (_by_method(pick, episodes) for pick in (claim.subject, claim.reference))
    counts = [max(map(_measured, side.values())) for side in (subjects, references)]
    single = subjects if len(subjects) == 1 else references
    length = len(next(iter(single.values())))
    subjects, references = (_usable(side, length) for side in (subjects, references))
    if not subjects or not references:
        return Finding(UNTESTED, min(counts))

    paired = np.column_stack([*subjects.values(), *references.values()])
    means = np.vstack([np.nanmean(paired, axis=0), resampled_means(paired)])
    subject_means, reference_means = np.hsplit(means, [len(subjects)])
    above, below = np.fmin.reduce(subject_means, axis=1), np.fmin.reduce(reference_means, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(above == below, 1.0, above / below)
    figure = percentile(ratios[0], ratios[1:])
    holds = figure.high < claim.bound if claim.side == "under" else figure.low > claim.bound

    best = ""
    if len(claim.subject.methods) > 1:
        best = list(subjects)[subject_means[0].argmin()]
    elif len(claim.reference.methods) > 1:
        best = list(references)[reference_means[0].argmin()]
    return Finding(HOLDS if holds else FAILS, min(counts), figure, (above[0], below[0]), best)


def _by_method(pick: Pick, episodes: Episodes) -> dict[str, np.ndarray]:
    return {method: episodes.values(pick, method) for method in pick.methods}


def _usable(side: dict[str, np.ndarray], length: int) -> dict[str, np.ndarray]:
    """The methods with enough episodes, and the same number as the other side, so that they can be paired."""
    return {
        method: values
        for method, values in side.items()
        if len(values) == length and _measured(values) >= FEWEST_EPISODES
    }


def _measured(values: np.ndarray) -> int:
    return int(np.isfinite(values).sum())
