"""The QP layer beside qpth."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from safemind.benchmarks.timing import take_turns
from safemind.qp import solve_qp


def random_problems(batch: int, rows: int, inputs: int = 12, seed: int = 0, feasible: bool = True) -> list[Tensor]:
    """H, u_ref, A, b, lower and upper, in float64. The reference lies well outside, so many rows bind."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(batch, *shape, generator=generator, dtype=torch.float64)

    root = normal(inputs, inputs)
    H = root @ root.mT / inputs + 0.3 * torch.eye(inputs)
    A, inside = normal(rows, inputs), normal(inputs)
    b = (A @ inside[..., None])[..., 0] - normal(rows).abs() if feasible else 2 + normal(rows)
    return [H, 2 * normal(inputs), A, b, inside - 0.1 - normal(inputs).abs(), inside + 0.1 + normal(inputs).abs()]


def _ours(*problem: Tensor) -> Tensor:
    return solve_qp(*problem).u  # type: ignore[arg-type]


def _qpth(H: Tensor, u_ref: Tensor, A: Tensor, b: Tensor) -> Tensor:
    """Called directly on the hard problem, with no slack variables or bounds to slow it."""
    from qpth.qp import QPFunction

    nothing = H.new_empty(0)
    return QPFunction(verbose=-1, check_Q_spd=False)(H, -(H @ u_ref[..., None])[..., 0], -A, -b, nothing, nothing)


def qp_speed(batch: int, rows: int, device: str, repeats: int) -> dict[str, Any]:
    """Forward and backward to all four inputs. qpth's entries are left out if it is not installed."""
    problem = [tensor.to(device).requires_grad_() for tensor in random_problems(batch, rows)[:4]]
    solvers: dict[str, Callable[..., Tensor]] = {"safemind": _ours}
    if importlib.util.find_spec("qpth"):
        solvers["qpth"] = _qpth

    def both_ways(solver: Callable[..., Tensor]) -> None:
        torch.autograd.grad(solver(*problem).square().sum(), problem)
        if problem[0].is_cuda:
            torch.cuda.synchronize()

    timings = take_turns([partial(both_ways, solver) for solver in solvers.values()], repeats)
    result: dict[str, Any] = dict(zip(solvers, timings, strict=True))
    if "qpth" in solvers:
        result["largest_difference"] = float((_ours(*problem) - _qpth(*problem)).detach().abs().max())
    return result
