"""The stored episodes: one row for each, with only the figures that the manual uses."""

import csv
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

import numpy as np

from safemind.common.files import atomic_file

KEYS = ("study", "policy", "terrain", "method", "episode", "seed")
FIGURES = ("violation_rate", "fell", "success", "tracking_error", "recovery_rate")


class Scores:
    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        self._columns = columns

    @classmethod
    def read(cls, path: Path) -> "Scores":
        with path.open(newline="", encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        keys = {name: np.array([row[name] for row in rows]) for name in KEYS}
        return cls(keys | {name: np.array([float(row[name] or 0) for row in rows]) for name in FIGURES})

    def where(self, **wanted: str | Collection[str]) -> "Scores":
        """The episodes with these keys. Each value is a name, or several of which any will do."""
        matches = [
            np.isin(self._columns[key], [names] if isinstance(names, str) else list(names))
            for key, names in wanted.items()
        ]
        chosen = np.all(matches, axis=0)
        if not chosen.any():
            raise LookupError(f"No episode is stored for {wanted}.")
        return Scores({name: values[chosen] for name, values in self._columns.items()})

    def names(self, key: str) -> list[str]:
        return list(dict.fromkeys(self._columns[key].tolist()))

    def mean(self, figure: str) -> float:
        return float(self._columns[figure].mean())

    def count(self, figure: str) -> int:
        return round(self._columns[figure].sum())

    def __len__(self) -> int:
        return len(self._columns["episode"])


def summary(scores: Scores) -> str:
    """As CSV: the means for each study, policy, terrain and method."""
    groups, lines = [scores], [",".join([*KEYS[:4], "episodes", *FIGURES])]
    for key in KEYS[:4]:
        groups = [group.where(**{key: name}) for group in groups for name in group.names(key)]
    for group in groups:
        means = (f"{group.mean(name):.4g}" for name in FIGURES)
        lines.append(",".join([*(group.names(key)[0] for key in KEYS[:4]), str(len(group)), *means]))
    return "\n".join(lines) + "\n"


def write_scores(path: Path, rows: Iterable[Mapping[str, str]]) -> None:
    """To four digits."""
    with atomic_file(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*KEYS, *FIGURES])
        for row in rows:
            figures = [f"{float(row[name]):.4g}" if row.get(name) else "" for name in FIGURES]
            writer.writerow([*(row[name] for name in KEYS), *figures])
