"""95 % intervals."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_Z = 1.959964
_RESAMPLES, _AT_ONCE = 2000, 50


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


def resampled_means(values: np.ndarray) -> np.ndarray:
    """The bootstrap over rows, which are episodes, of each column's mean: (resamples, columns). NaN is missing.

    Columns are resampled together, so two methods side by side stay paired.
    """
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.concatenate([(w @ np.nan_to_num(values)) / (w @ present) for w in _weights(len(values))])


def _weights(count: int) -> Iterator[np.ndarray]:
    random = np.random.default_rng(0)
    for _ in range(_RESAMPLES // _AT_ONCE):
        yield random.multinomial(count, np.full(count, 1 / count), _AT_ONCE).astype(float)


def percentile(value: float, resamples: np.ndarray) -> Interval:
    return Interval(float(value), *np.nanquantile(resamples, [0.025, 0.975], method="nearest").tolist())
