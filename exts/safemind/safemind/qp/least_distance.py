"""Turns a problem into  min ½ |x|²  s.t.  low ≤ E x ≤ high,  and its solution back.

With H = L Lᵀ, the first n entries of x are Lᵀ (u − u_ref) and the other m are scaled slacks. Every row of E has unit
length but for its slack entry. The form is always feasible, and torch differentiates the change of variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from safemind.common.linalg import all_finite, dot, inverse_cholesky, matvec, vecmat
from safemind.common.status import QPStatus
from safemind.qp.types import RELAXED_TOLERANCE, ROW_COMPLIANCE, SMALLEST_ROW, Conditioning, Problem, QPSolution, Solved

FAR = 1e100
"""Stands in for an infinite bound."""


class LeastDistance(NamedTuple):
    """The m rows, then one two-sided row for each input's bounds."""

    E: Tensor
    low: Tensor
    high: Tensor
    inputs: int
    """n, the number of entries of x that are not slacks."""


Solver = Callable[[LeastDistance], tuple[Tensor, Tensor, Tensor]]
"""Gives x, the active set's signs, and whether each problem converged."""


def is_differentiated(tensor: Tensor) -> bool:
    """In reverse mode or in forward mode."""
    return tensor.requires_grad or forward_ad.unpack_dual(tensor).tangent is not None


def solve_through(problem: Problem, solver: Solver, compliance: float = ROW_COMPLIANCE) -> Solved:
    """Solve in float64 with `solver`, keeping bad problems away from it."""
    H, u_ref, A, b, lower, upper, softness = (tensor.double() for tensor in problem)
    m, n = int(A.shape[1]), int(A.shape[2])
    eye = torch.eye(n, dtype=H.dtype, device=H.device)
    zero = torch.zeros((), dtype=H.dtype, device=H.device)

    def floor(values: Tensor) -> Tensor:
        return torch.where(values < -FAR, zero - FAR, values)

    b, lower, upper = floor(b), floor(lower), -floor(-upper)
    resting = torch.where(u_ref.abs() < FAR, u_ref, zero)
    resting = torch.where((resting < lower) & (lower < FAR), lower, resting)
    resting = torch.where((resting > upper) & (upper > -FAR), upper, resting)
    valid = all_finite(torch.cat([H.flatten(1), u_ref, A.flatten(1), b, lower, upper, softness], dim=1))
    valid = valid & ((torch.cat([upper - lower, softness], dim=1) < 0).double().sum(1) == 0)
    whiten, definite = inverse_cholesky(torch.where(valid[:, None, None], (H + H.transpose(1, 2)) / 2, eye))
    ok = (valid & definite)[:, None]
    A, whiten = torch.where(ok[:, :, None], A, zero), torch.where(ok[:, :, None], whiten, eye)
    b, softness = torch.where(ok, b, zero), torch.where(ok, softness, zero)
    u_ref = torch.where(ok, u_ref, resting.detach())
    lower, upper = torch.where(ok, lower, zero - FAR), torch.where(ok, upper, zero + FAR)

    rows = torch.cat([A @ whiten.transpose(1, 2), whiten.transpose(1, 2)], dim=1)
    squares = dot(rows, rows)
    scale = torch.where(squares > SMALLEST_ROW, squares, zero + 1).rsqrt()
    low = torch.cat([b - matvec(A, u_ref), lower - u_ref], dim=1)
    low = torch.where(squares > SMALLEST_ROW, low, zero - FAR) * scale
    high = torch.cat([torch.full_like(b, FAR), upper - u_ref], dim=1) * scale
    give = (compliance + softness * scale[:, :m].square()).sqrt()
    slack_columns = torch.eye(m + n, m, dtype=H.dtype, device=H.device) * give[:, None, :]
    x, active, converged = solver(LeastDistance(torch.cat([rows * scale[..., None], slack_columns], 2), low, high, n))

    u = u_ref + vecmat(x[:, :n], whiten)
    # The clamp only removes rounding error, so the gradient is that of the unclamped solution.
    clamped = torch.minimum(torch.maximum(u, lower), upper)
    u = clamped.detach() + (u - u.detach()) if is_differentiated(u) else clamped
    shortfall = b - matvec(A, u)
    size = 1 + dot(u - u_ref, u - u_ref).sqrt()[:, None]
    short = shortfall > RELAXED_TOLERANCE * dot(A, A).sqrt() * size
    status = (short.double().sum(1) > 0).long() * int(QPStatus.RELAXED)
    status = torch.where(converged, status, int(QPStatus.MAX_ITERATIONS))
    status = torch.where(ok[:, 0], status, int(QPStatus.INVALID_INPUT))
    dtype = problem.H.dtype
    solution = QPSolution(u.to(dtype), torch.where(short, shortfall, zero).to(dtype), status, active.to(dtype))

    @torch.no_grad()
    def conditioning() -> Conditioning:
        condition = H.diagonal(0, 1, 2).amax(1) * whiten.diagonal(0, 1, 2).square().amax(1)
        penalty = compliance * (x[:, n:] / give).square().sum(1)
        rest = x[:, :n].square().sum(1) + (x[:, n:].square() * (softness > 0)).sum(1)
        return Conditioning(condition, penalty / (rest + SMALLEST_ROW))

    return solution, conditioning
