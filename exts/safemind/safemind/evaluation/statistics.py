"""95 % intervals."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_Z = 1.959964
_RESAMPLES = 2000
_AT_ONCE = 50
FEWEST_EPISODES = 10
"""Below this, a bootstrap interval is not to be trusted."""


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def wilson(share: float, count: int) -> Interval:
    """For a share of `count` independent trials."""
    shrink = 1 + _Z**2 / count
    middle = (share + _Z**2 / (2 * count)) / shrink
    half = _Z * math.sqrt(share * (1 - share) / count + _Z**2 / (4 * count**2)) / shrink
    return Interval(share, max(0.0, min(share, middle - half)), min(1.0, max(share, middle + half)))


def resampled_means(values: np.ndarray, repeats: int = 1) -> np.ndarray:
    """The bootstrap over rows, which are episodes, of each column's mean: (resamples, columns). NaN is missing.

    Columns are resampled together, so two methods side by side stay paired. If the rows run through the same episodes
    `repeats` times, an episode's rows are resampled together too.
    """
    by_episode = values.reshape(repeats, -1, values.shape[1])
    totals, counts = np.nansum(by_episode, axis=0), (~np.isnan(by_episode)).sum(0)
    with np.errstate(invalid="ignore"):
        return np.concatenate([(weights @ totals) / (weights @ counts) for weights in _weights(len(totals))])


def _weights(count: int) -> Iterator[np.ndarray]:
    random = np.random.default_rng(0)
    for _ in range(_RESAMPLES // _AT_ONCE):
        yield random.multinomial(count, np.full(count, 1 / count), _AT_ONCE).astype(float)


def percentile(value: float, resamples: np.ndarray) -> Interval:
    return Interval(float(value), *np.nanquantile(resamples, [0.025, 0.975], method="nearest").tolist())
