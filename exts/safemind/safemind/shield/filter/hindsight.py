"""Comparing what the filter expected with what happened.

The filter holds one tick's promise until its window ends, scores it, and takes a new one every `PERIOD`. At 200 Hz that
is seven ticks against the policy's four, so every phase of the policy's step gets scored.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.dynamics.prediction import LONGEST_DELAY

PERIOD = LONGEST_DELAY
"""[s]"""
_AVERAGES = {"mean_residual": 0.1, "error_power": 1.0, "noise_power": 1.0}
"""Time constants [s]."""


class Promise(NamedTuple):
    """The first four are (B, 18); the others but the last have one entry for each state row."""

    velocity: Tensor
    acceleration: Tensor
    expected_residual: Tensor
    aleatoric: Tensor
    moved: Tensor
    mode: Tensor
    motion: Tensor
    """The expected mean of ẏ."""
    sigma: Tensor
    kappa: Tensor
    """The margin that was enforced, in sigmas."""
    loosening: Tensor
    window: Tensor


class Review(NamedTuple):
    scored: Tensor
    """1 for the rows that are due and still mean the same."""
    surprise: Tensor
    """How much worse than expected each row moved, in sigmas."""
    exceeded: Tensor
    """1 for the scored rows that moved worse than their bound."""
    loosening: Tensor
    averages: dict[str, Tensor]


def whole_ticks(time: Tensor | float, dt: Tensor) -> Tensor:
    """Rounded up [s]."""
    return (time / dt - 0.01).ceil() * dt


def hindsight_sizes(rows: int) -> dict[str, int]:
    """Its part of the filter's memory."""
    return {"promise": 4 * 18 + 6 * rows + 1, "age": 1} | dict.fromkeys(_AVERAGES, 18)


def unexplained_power(memory: Mapping[str, Tensor]) -> Tensor:
    """By how much the recent squared error has exceeded what noise accounts for, in squared multiples of the unit."""
    return (memory["error_power"] - memory["noise_power"]).relu()


def look_back(memory: Mapping[str, Tensor], now: Promise, unit: Tensor, dt: Tensor) -> Review:
    """Score the held promise against `now`. Residuals are in multiples of `unit`."""
    held = Promise(*memory["promise"].split([int(part.shape[1]) for part in now], dim=1))
    window = torch.maximum(held.window, dt)
    due = ((memory["age"] - window).abs() < dt / 2).to(dt.dtype)
    residual = (((now.velocity - held.velocity) / window - held.acceleration) / unit).clamp(-10, 10)
    error = residual - held.expected_residual / unit
    latest = {"mean_residual": residual, "error_power": error * error, "noise_power": held.aleatoric / (unit * unit)}
    scored = due * now.mode.abs() * (now.mode == held.mode).to(due.dtype)
    surprise = (held.motion - (now.moved - held.moved) / window) / (held.sigma + 1e-6)
    return Review(
        scored=scored,
        surprise=surprise * scored,
        exceeded=scored * (surprise > held.kappa).to(due.dtype),
        loosening=held.loosening,
        averages={
            name: memory[name] + due * (PERIOD / time) * (latest[name] - memory[name])
            for name, time in _AVERAGES.items()
        },
    )


def remember(memory: Mapping[str, Tensor], now: Promise, review: Review, dt: Tensor) -> dict[str, Tensor]:
    """The next tick's part of the memory."""
    renew = (memory["age"] > whole_ticks(PERIOD, dt) - dt / 2) | (memory["started"] == 0)
    return review.averages | {
        "promise": torch.where(renew, torch.cat(now, dim=1), memory["promise"]),
        "age": torch.where(renew, 0.0, memory["age"]) + dt,
    }
