"""A study's episodes.csv, and the figures that come from it."""

import csv
import io
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safemind.claims.catalogue import Claim, Pick
from safemind.errors import UserError
from safemind.evaluation.statistics import Interval, percentile, resampled_means
from safemind.evaluation.store import FORMAT_VERSION
from safemind.evaluation.study_run import COLUMNS
from safemind.files import read_text

HOLDS, FAILS, UNTESTED = "holds", "doesn't hold", "not tested"
_MAX_BYTES, _FEWEST = 1 << 27, 2
_METRICS = (*COLUMNS, "disobedience")


class Finding(NamedTuple):
    verdict: str
    figure: Interval | None = None
    best: str = ""
    """The method that the ratio is against, where there was a choice."""


class Episodes:
    def __init__(self, path: Path) -> None:
        rows: dict[tuple[str, str, str], dict[int, list[float]]] = defaultdict(dict)
        reader = csv.DictReader(io.StringIO(read_text(path, _MAX_BYTES)))
        try:
            for row in reader:
                if int(row["format_version"]) != FORMAT_VERSION:
                    raise UserError(f"it has format {row['format_version']}, and this SafeMind reads {FORMAT_VERSION}")
                values = [float(row[name] or "nan") for name in COLUMNS]
                values.append(1 - values[COLUMNS.index("compliance")])
                rows[row["condition"], row["method"], row["terrain"]][int(row["episode"])] = values
        except (KeyError, ValueError, TypeError, csv.Error) as error:
            raise UserError(f"{path} is not a study's episodes. Line {reader.line_num}: {error}.") from error
        self.groups = {key: np.array([group[index] for index in sorted(group)]) for key, group in rows.items()}
        """By condition, method and terrain."""

    def values(self, pick: Pick, method: str) -> np.ndarray:
        """In the same order for every method."""
        parts = [
            group[:, _METRICS.index(pick.metric)]
            for (condition, own, terrain), group in sorted(self.groups.items())
            if condition in pick.conditions and own == method and terrain in (pick.terrains or [terrain])
        ]
        return np.concatenate([np.zeros(0), *parts])

    def mean(self, pick: Pick) -> Interval:
        values = self.values(pick, pick.methods[0])
        return percentile(np.nanmean(values), resampled_means(values[:, None])[:, 0])

    def test(self, claim: Claim) -> Finding:
        """A ratio holds if its whole interval does. The best of several rivals is chosen anew in each resample."""
        tops = {method: self.values(claim.top, method) for method in claim.top.methods}
        tops = {method: values for method, values in tops.items() if np.isfinite(values).sum() >= _FEWEST}
        if tops and claim.bottom is None:
            figure = self.mean(claim.top)
            return Finding(HOLDS if figure.value <= claim.bound else FAILS, figure)
        bottom = self.values(claim.bottom, claim.bottom.methods[0]) if claim.bottom else np.zeros(0)
        tops = {method: values for method, values in tops.items() if len(values) == len(bottom)}
        if not tops or np.isfinite(bottom).sum() < _FEWEST:
            return Finding(UNTESTED)
        paired = np.column_stack([*tops.values(), bottom])
        means = np.vstack([np.nanmean(paired, axis=0), resampled_means(paired)])
        top, below = np.fmin.reduce(means[:, :-1], axis=1), means[:, -1]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(top == below, 1.0, top / below)
        figure = percentile(ratios[0], ratios[1:])
        best = list(tops)[means[0, :-1].argmin()] if len(claim.top.methods) > 1 else ""
        return Finding(HOLDS if figure.low > claim.bound else FAILS, figure, best)
