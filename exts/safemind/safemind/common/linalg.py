"""Small batched linear algebra that also exports to standard ONNX, which has no factorisations."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from safemind.common.tracing import unrolling


def inverse_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """For (B, n, n) symmetric `matrix` = L Lᵀ: L⁻¹, and whether it is positive definite, (B,).

    Where it is not, the result is meaningless.
    """
    n = int(matrix.shape[-1])
    eye = torch.eye(n, dtype=matrix.dtype, device=matrix.device)
    if unrolling():
        return _eliminate(matrix, eye)
    definite = torch.linalg.cholesky_ex(matrix.detach()).info == 0 if matrix.requires_grad else None
    factor, info = torch.linalg.cholesky_ex(matrix if definite is None else matrix.where(definite[:, None, None], eye))
    definite = info == 0 if definite is None else definite
    return torch.linalg.solve_triangular(factor.where(definite[:, None, None], eye), eye, upper=False), definite


def definite_inverse(matrix: Tensor) -> Tensor:
    """The inverse of a (B, n, n) matrix that is known to be positive definite."""
    if unrolling():
        # Eliminating from the end takes a robot's legs before its base, which keeps the zeros between the legs.
        root = inverse_cholesky(matrix.flip(1, 2))[0].flip(2)
        return root.transpose(1, 2) @ root
    return torch.linalg.inv_ex(matrix).inverse


def _eliminate(matrix: Tensor, eye: Tensor) -> tuple[Tensor, Tensor]:
    """Gaussian elimination on [matrix | I], which leaves [D Uᵀ | U⁻¹] for matrix = U D Uᵀ."""
    n = len(eye)
    table = torch.cat([matrix, eye + torch.zeros_like(matrix)], dim=2)
    rows = []
    for k in range(n):
        rows.append(table[:, :1])
        if k < n - 1:
            column = table[:, :, k : k + 1]
            table = table[:, 1:] - (column[:, 1:] / column[:, :1]) @ rows[-1]
    table = torch.cat(rows, dim=1)
    pivots = (table[:, :, :n] * eye).sum(2, keepdim=True)
    definite = (pivots > 0).to(matrix.dtype).sum((1, 2)) > n - 0.5
    return table[:, :, n:] * (1 / torch.where(pivots > 0, pivots, 1.0).sqrt()), definite


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., m, n) times (..., n)."""
    if matrix.ndim == 3 and vector.ndim == 2 and not torch.jit.is_tracing():
        return vecmat(vector, matrix.mT)  # several times faster on CPUs than a one-column product
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def vecmat(vector: Tensor, matrix: Tensor) -> Tensor:
    """(..., m) times (..., m, n)."""
    return (vector.unsqueeze(-2) @ matrix).squeeze(-2)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Inner product over the last axis."""
    product = a * b
    return product.sum(-1) if torch.jit.is_tracing() else product @ product.new_ones(product.shape[-1])


def mix(weights: Tensor, rows: Tensor) -> Tensor:
    """Constant (m, k) times (B, k, n). On CPUs one large product beats B small ones."""
    return weights @ rows if torch.jit.is_tracing() else (rows.mT.contiguous() @ weights.T).mT.contiguous()


def between(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """A clamp whose bounds are tensors. ONNX's own takes only numbers."""
    return torch.minimum(torch.maximum(values, low), high)


def faded(values: Tensor, share: Tensor | float, past_zero: float) -> Tensor:
    """One step of a decay that ends. It goes `share` of the way to a point `past_zero`, and stops at zero."""
    return values.sign() * (values.abs() - share * (values.abs() + past_zero)).relu()


def all_finite(values: Tensor) -> Tensor:
    """Whether each row of (B, k) is free of NaN and infinity."""
    return (values - values).sum(1) == 0


def skew(vector: Tensor) -> Tensor:
    """(..., 3) to the (..., 3, 3) matrix of its cross product."""
    shape = [int(size) for size in vector.shape[1:-1]]
    return (vector @ _levi_civita(vector.dtype, vector.device)).reshape(-1, *shape, 3, 3)


def quaternion_matrix(quat_wxyz: Tensor) -> Tensor:
    """(B, 4) of any length to (B, 3, 3)."""
    unit = quat_wxyz / norm(quat_wxyz)[:, None]
    turn = skew(unit[:, 1:])
    return torch.eye(3, dtype=unit.dtype, device=unit.device) + 2 * (unit[:, :1, None] * turn + turn @ turn)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """Cross product over the last axis. As a matrix product it exports to a third of the operators."""
    return matvec(skew(a), b) if torch.jit.is_tracing() else torch.linalg.cross(a, b)


def norm(vector: Tensor, floor: float = 1e-6) -> Tensor:
    """Length over the last axis, never below `floor`, so that it is safe to divide by and to differentiate."""
    return (dot(vector, vector) + floor**2).sqrt()


@functools.cache
def _levi_civita(dtype: torch.dtype, device: torch.device) -> Tensor:
    entries = [[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0]]
    with torch.inference_mode(False):
        return torch.tensor(entries, dtype=dtype, device=device)


class QuickELU(torch.nn.Module):
    """On a CPU, torch's own takes longer than the matrix product before it."""

    def forward(self, values: Tensor) -> Tensor:
        if values.is_cpu and not torch.jit.is_tracing():
            return values.relu() + values.clamp(max=0).exp() - 1
        return torch.nn.functional.elu(values)


class Constants(torch.nn.Module):
    """A module whose constants follow its device and precision but stay out of checkpoints."""

    def constant(self, values: Any) -> Tensor:
        """Assign the result to an attribute."""
        return torch.nn.Buffer(torch.tensor(np.array(values), dtype=torch.get_default_dtype()), persistent=False)
