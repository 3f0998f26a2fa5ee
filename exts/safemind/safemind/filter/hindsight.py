"""Comparing what the filter expected with what happened.

The filter holds one tick's promise for a window, scores it, and then holds that tick's. At 200 Hz a window is five
ticks against the policy's four, so every phase of the policy's step gets scored.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

_RESIDUAL_TIME = 0.1
_POWER_TIME = 0.5


class Promise(NamedTuple):
    """The first three are (B, 18); the others have one entry for each state row."""

    velocity: Tensor
    acceleration: Tensor
    expected_residual: Tensor
    moved: Tensor
    mode: Tensor
    motion: Tensor
    """The expected mean of ẏ."""
    sigma: Tensor
    loosening: Tensor


class Review(NamedTuple):
    due: Tensor
    """1 where the held promise's window ends on this tick, (B, 1)."""
    scored: Tensor
    """1 for the rows that are due and still mean the same."""
    surprise: Tensor
    """How much worse than expected each row moved, in sigmas."""
    loosening: Tensor
    mean_residual: Tensor
    error_power: Tensor


def hindsight_sizes(rows: int) -> dict[str, int]:
    """Its part of the filter's memory."""
    return {"promise": 3 * 18 + 5 * rows, "age": 1, "mean_residual": 18, "error_power": 18}


def look_back(memory: Mapping[str, Tensor], now: Promise, unit: Tensor, window: Tensor, dt: Tensor) -> Review:
    """Score the held promise against `now`. Residuals are in multiples of `unit`."""
    held = Promise(*memory["promise"].split([int(part.shape[1]) for part in now], dim=1))
    due = (memory["age"] > window - dt / 2).to(dt.dtype)
    residual = (((now.velocity - held.velocity) / window - held.acceleration) / unit).clamp(-10, 10)
    error = residual - held.expected_residual / unit

    def averaged(name: str, value: Tensor, time: float) -> Tensor:
        return memory[name] + due * (window / time) * (value - memory[name])

    return Review(
        due=due,
        scored=due * now.mode.abs() * (now.mode == held.mode).to(due.dtype),
        surprise=(held.motion - (now.moved - held.moved) / window) / (held.sigma + 1e-6),
        loosening=held.loosening,
        mean_residual=averaged("mean_residual", residual, _RESIDUAL_TIME),
        error_power=averaged("error_power", error * error, _POWER_TIME),
    )


def remember(memory: Mapping[str, Tensor], now: Promise, review: Review, dt: Tensor) -> dict[str, Tensor]:
    """The next tick's part of the memory."""
    renew = (review.due > 0) | (memory["started"] == 0)
    return {
        "promise": torch.where(renew, torch.cat(now, dim=1), memory["promise"]),
        "age": torch.where(renew, 0.0, memory["age"]) + dt,
        "mean_residual": review.mean_residual,
        "error_power": review.error_power,
    }
