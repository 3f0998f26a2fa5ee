"""The running averages that the checks share, and each signal's state of doubt."""

from collections.abc import Mapping

import torch
from torch import Tensor

_FORGIVEN_AFTER = 1.0
"""A signal is trusted again once it has agreed for this long [s]."""
_SLIP_FORGIVEN_AFTER = 10.0
"""Likewise if a mistake of unit, frame or order explained it. That does not heal, but hides while the robot stands."""


class Evidence:
    """One tick's view of the memory. `step` is the time since the last new sample, or 0 if this is not one, (B, 1)."""

    def __init__(self, past: Mapping[str, Tensor], step: Tensor) -> None:
        self.past, self.step, self.next = past, step, dict(past)

    def average(self, name: str, values: Tensor, time: float, weight: Tensor | float = 1.0) -> Tensor:
        """A first-order lag of (B, n) `values`, whose clock runs at `weight`."""
        share = 1 - (-self.step * weight / time).exp()
        self.next[name] = self.past[name] + share * (values - self.past[name])
        return self.next[name]

    def doubt(self, signal: str, cause: Tensor) -> Tensor:
        """The cause that stands against a signal, given this tick's. It is 0 for none and 1 if unexplained, (B, 1)."""
        held, left = self.past[f"{signal}_doubt"].split(1, dim=1)
        left = torch.where(cause > 1, _SLIP_FORGIVEN_AFTER, left - self.step)
        left = torch.maximum(left, (cause > 0).to(left.dtype) * _FORGIVEN_AFTER)
        held = torch.where(cause > 1, cause, torch.maximum(held, cause)) * (left > 0).to(left.dtype)
        self.next[f"{signal}_doubt"] = torch.cat([held, left], dim=1)
        return held


def squared(values: Tensor) -> Tensor:
    """Of the last axis, which stays."""
    return (values * values).sum(-1, keepdim=True)


def best_explanation(errors: Tensor, share: float) -> Tensor:
    """`errors` is (B, n): as given, and with each slip undone. The place of the least if it is under `share` of the
    first, and otherwise of the first, counting from 1."""
    given, others = errors[:, :1], errors[:, 1:]
    place = others.argmin(1, keepdim=True).to(errors.dtype) + 2
    return torch.where(others.amin(1, keepdim=True) < share * given, place, 1.0)
