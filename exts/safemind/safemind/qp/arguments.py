"""Turns what a caller gives `solve_qp` into tensors of one kind, or says what is wrong with it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from safemind.common.errors import UserError

MAX_INPUTS = 64
MAX_ROWS = 1024
_SHAPED_LIKE = {"lower": "u_ref", "upper": "u_ref", "softness": "b"}
"""These may be one number, or one vector for the whole batch."""


def as_tensors(given: dict[str, Any]) -> dict[str, Tensor]:
    """Numbers, lists and arrays take the type and device of the tensors. With no tensor, they are float64."""
    like = next((value for value in given.values() if isinstance(value, Tensor) and value.ndim > 1), None)
    kind: dict[str, Any] = {"dtype": torch.float64} if like is None else {"dtype": like.dtype, "device": like.device}
    tensors = {name: v if isinstance(v, Tensor) else torch.tensor(_real(name, v), **kind) for name, v in given.items()}
    for name, model in _SHAPED_LIKE.items():
        tensor, full = tensors[name], tensors[model]
        if tensor.ndim == 0 or (tensor.ndim == 1 and tensor.shape == full.shape[-1:]):
            tensors[name] = tensor.to(full).expand_as(full)
    return tensors


def _real(name: str, value: Any) -> np.ndarray:
    try:
        return np.asarray(value).astype(np.float64, order="C", casting="same_kind")
    except (TypeError, ValueError, RuntimeError):
        raise UserError(f"{name} must hold real numbers: as a tensor, an array or lists of even length.") from None


def check(tensors: dict[str, Tensor]) -> None:
    A = tensors["A"]
    if A.ndim != 3:
        raise UserError(f"A must have shape (batch, rows, inputs), not {tuple(A.shape)}.")
    batch, m, n = A.shape
    if not 1 <= n <= MAX_INPUTS or m > MAX_ROWS:
        raise UserError(f"A has {n} inputs and {m} rows. The limits are 1 to {MAX_INPUTS} inputs and {MAX_ROWS} rows.")
    if A.dtype not in (torch.float32, torch.float64):
        raise UserError(f"A must be float32 or float64, not {A.dtype}.")
    shapes = {"H": (n, n), "A": (m, n), "b": (m,), "softness": (m,), "warm_start": (m + n,)}
    for name, tensor in tensors.items():
        shape = (batch, *shapes.get(name, (n,)))
        if tensor.shape != shape:
            raise UserError(f"{name} must have shape {shape} to match A, not {tuple(tensor.shape)}.")
        if tensor.device != A.device or (tensor.dtype != A.dtype and name != "warm_start"):
            raise UserError(f"{name} is {tensor.dtype} on {tensor.device}, but A is {A.dtype} on {A.device}.")
