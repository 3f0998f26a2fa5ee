"""Scores the filter's predictions against what then happened.

One tick's prediction is held until its window ends, and a new one is taken every `PERIOD`. At 200 Hz that is seven
ticks against the policy's four, so every phase of the policy's step gets scored.
"""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from safemind.model.prediction import LONGEST_DELAY

PERIOD = LONGEST_DELAY
"""[s]"""
_MEAN_TIME, _POWER_TIME = 0.1, 1.0
"""The time constants of the residual's mean and of the two powers. The learned parts were trained with these [s]."""


class WindowPrediction(NamedTuple):
    """The first four are (B, 18). The others, but for the last, have an entry for each state constraint."""

    velocity: Tensor
    acceleration: Tensor
    expected_residual: Tensor
    aleatoric: Tensor
    moved: Tensor
    """y now."""
    mode: Tensor
    motion: Tensor
    """The expected mean of ẏ."""
    sigma: Tensor
    kappa: Tensor
    """The margin that was enforced, in sigmas."""
    loosening: Tensor
    """How much a larger alpha would have relaxed a binding constraint."""
    window: Tensor

    @staticmethod
    def width(constraints: int) -> int:
        return 4 * 18 + 6 * constraints + 1


class ErrorMemory(NamedTuple):
    """Residual accelerations are in multiples of their typical size."""

    held: Tensor
    """A `WindowPrediction`, packed."""
    age: Tensor
    mean_residual: Annotated[Tensor, 18]
    error_power: Annotated[Tensor, 18]
    """The mean square of what the residual model left."""
    noise_power: Annotated[Tensor, 18]
    """The mean aleatoric variance that it stated."""

    def unexplained_power(self) -> Tensor:
        return (self.error_power - self.noise_power).relu()


class PredictionError(NamedTuple):
    """For each state constraint."""

    scored: Tensor
    """1 where a window has just ended, and the constraint still means the same."""
    normalised: Tensor
    """How much worse than predicted it moved, in sigmas."""
    exceeded: Tensor
    """1 where that is more than its kappa."""
    loosening: Tensor


def whole_ticks(time: Tensor | float, dt: Tensor) -> Tensor:
    """Rounded up [s]."""
    return (time / dt - 0.01).ceil() * dt


def score_prediction(
    past: ErrorMemory, started: Tensor, now: WindowPrediction, unit: Tensor, dt: Tensor
) -> tuple[PredictionError, ErrorMemory]:
    """Of the held prediction, against the state in `now`. `unit` is the residual's typical size, (18,)."""
    held = WindowPrediction(*past.held.split([int(part.shape[1]) for part in now], dim=1))
    window = torch.maximum(held.window, dt)
    due = ((past.age - window).abs() < dt / 2).to(dt.dtype)
    residual = (((now.velocity - held.velocity) / window - held.acceleration) / unit).clamp(-10, 10)
    error = residual - held.expected_residual / unit
    scored = due * now.mode.abs() * (now.mode == held.mode).to(due.dtype)
    normalised = (held.motion - (now.moved - held.moved) / window) / (held.sigma + 1e-6)
    exceeded = scored * (normalised > held.kappa).to(due.dtype)

    def lagged(mean: Tensor, latest: Tensor, time: float) -> Tensor:
        return mean + due * (PERIOD / time) * (latest - mean)

    renew = (past.age > whole_ticks(PERIOD, dt) - dt / 2) | (started == 0)
    return PredictionError(scored, normalised * scored, exceeded, held.loosening), ErrorMemory(
        held=torch.where(renew, torch.cat(now, dim=1), past.held),
        age=torch.where(renew, 0.0, past.age) + dt,
        mean_residual=lagged(past.mean_residual, residual, _MEAN_TIME),
        error_power=lagged(past.error_power, error * error, _POWER_TIME),
        noise_power=lagged(past.noise_power, held.aleatoric / (unit * unit), _POWER_TIME),
    )
