"""Repeated measurements."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class Timing(NamedTuple):
    """Seconds: the median, and the quartiles round it."""

    median: float
    low: float
    high: float

    @staticmethod
    def of(seconds: Sequence[float]) -> "Timing":
        return Timing(*np.quantile(seconds, [0.5, 0.25, 0.75]).tolist())

    def __str__(self) -> str:
        return f"{1e3 * self.median:.1f} ms ({1e3 * self.low:.1f} to {1e3 * self.high:.1f})"


def take_turns(functions: Sequence[Callable[[], object]], repeats: int) -> list[Timing]:
    """Time each function after a warm-up call. They take turns, so that a busy machine slows all alike."""
    seconds: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, times in zip(functions, seconds, strict=True):
            start = time.perf_counter()
            function()
            times.append(time.perf_counter() - start)
    return [Timing.of(times[1:]) for times in seconds]
