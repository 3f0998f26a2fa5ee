"""A study's episodes.csv, and the figures that come from it."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from safemind.benchmarks.claims.catalogue import Pick
from safemind.benchmarks.study_run import COLUMNS, KEYS
from safemind.common.errors import UserError
from safemind.common.files import read_text
from safemind.evaluation.statistics import Interval, percentile, resampled_means
from safemind.evaluation.store import FORMAT_VERSION

_MAX_BYTES = 1 << 27
_OPTIONAL = ("recovery_rate",)
"""The studies of release 0.1.0 lack these columns."""
_METRICS = (*COLUMNS, "disobedience")


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """With their line numbers, in lower case. A spreadsheet may have saved them with semicolons and decimal commas."""
    text = read_text(path, _MAX_BYTES).casefold()
    separator = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=separator)
    lines = ([cell.strip().replace(",", ".") for cell in cells] for cells in reader)
    try:
        header = next(lines, [])
        if missing := [name for name in ("format_version", *KEYS, *COLUMNS) if name not in (*header, *_OPTIONAL)]:
            raise UserError(f"{path} is not a study's episodes: its first line has no column {missing[0]}.")
        for cells in filter(any, lines):
            if len(cells) != len(header):
                raise UserError(f"{path}, line {reader.line_num}: it has {len(cells)} cells, not {len(header)}.")
            yield reader.line_num, dict(zip(header, cells, strict=True))
    except csv.Error as error:
        raise UserError(f"{path}, line {reader.line_num}: {error}.") from error


class Episodes:
    def __init__(self, path: Path) -> None:
        rows: dict[tuple[str, str, str], dict[int, list[float]]] = defaultdict(dict)
        for line, row in _rows(path):
            try:
                if int(row["format_version"]) != FORMAT_VERSION:
                    raise UserError(f"it has format {row['format_version']}, and this SafeMind reads {FORMAT_VERSION}")
                values = [float(row.get(name) or "nan") for name in COLUMNS]
                group = rows[row["condition"], row["method"], re.sub(r"t(?=\d)", "T", row["terrain"])]
                group[int(row["episode"])] = [*values, 1 - values[COLUMNS.index("compliance")]]
            except ValueError as error:
                raise UserError(f"{path}, line {line}: {error}.") from error
        if not rows:
            raise UserError(f"{path} holds no episodes.")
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
