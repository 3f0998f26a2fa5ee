"""The compiled back end: one Warp kernel each way, from one source for CPU and CUDA."""

from typing import Any

import numpy as np
import torch
import warp as wp
from torch import Tensor

from safemind.common.errors import UserError
from safemind.compile.warp_launch import Launch, cpu_workers
from safemind.qp.gradients import differentiable, on_active_set
from safemind.qp.least_distance import LeastDistance, solve_through
from safemind.qp.types import (
    CONDITION,
    FINDINGS,
    PENALTY_SHARE,
    TOUCHING_SIDES,
    Conditioning,
    Problem,
    QPSolution,
    Solved,
)
from safemind.qp.warp_backward import backward_kernel
from safemind.qp.warp_factor import SCRATCH_ROWS
from safemind.qp.warp_forward import forward_kernel

_PROBLEMS_PER_THREAD = 256
_HUGE = 1 << 22
_CUDA_SCRATCH_BYTES = 1 << 29
"""Caps the number of CUDA threads, each of which needs its own factorisation."""


def solve(problem: Problem, warm_start: Tensor | None, max_iterations: int, refine: bool) -> Solved:
    """The rows of `warm_start` form the first active set."""
    warm = problem.b.new_empty(0, 0) if warm_start is None else warm_start.to(problem.b.dtype)
    *solution, findings = _Solve.apply(*problem, warm, max_iterations, refine)
    return QPSolution(*solution), lambda: Conditioning(findings[:, CONDITION], findings[:, PENALTY_SHARE])


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
        *arrays, warm, max_iterations, ctx.refine = inputs
        problem = Problem(*arrays)
        batch, m, n = problem.A.shape
        new = problem.A.new_empty
        u, slack, status, active = new(batch, n), new(batch, m), new(batch, dtype=torch.int64), new(batch, m + n)
        multipliers, findings = new(batch, m + n, dtype=torch.float64), new(batch, FINDINGS, dtype=torch.float64)
        outputs = [u, slack, status, active, multipliers, findings]
        _launch(forward_kernel, problem.A, [*problem, warm, *outputs, max_iterations])
        ctx.save_for_backward(problem.H, problem.u_ref, problem.A, problem.softness, u, slack, status, multipliers)
        ctx.shapes, ctx.touching = [tensor.shape for tensor in problem], findings.detach()[:, TOUCHING_SIDES]
        # The kernel needs none of these, so they are not saved: a caller may change them before the backward pass.
        ctx.limits = [(tensor, _version(tensor)) for tensor in (problem.b, problem.lower, problem.upper)]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(status, active, findings)
        return u, slack, status, active, findings

    @staticmethod
    def backward(ctx: Any, d_u: Tensor | None, d_slack: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        zero = saved[0].new_zeros(())
        d_u = zero.expand(ctx.shapes[1]) if d_u is None else d_u
        d_slack = zero.expand(ctx.shapes[3]) if d_slack is None else d_slack
        if torch.is_grad_enabled():  # the gradients will be differentiated in turn
            return *_gradients_by_torch(ctx, saved, slice(None), d_u, d_slack), None, None, None
        gradients = _empty(saved[0], ctx.shapes)
        _launch(backward_kernel, saved[2], [*saved, d_u, d_slack, *gradients])
        if ctx.refine and (on_equality := ctx.touching >= 2).any():
            exact = _gradients_by_torch(ctx, saved, on_equality, d_u, d_slack)
            for gradient, better in zip(gradients, exact, strict=True):
                gradient[on_equality] = better
        return *gradients, None, None, None


def _gradients_by_torch(
    ctx: Any, saved: tuple[Tensor, ...], chosen: Tensor | slice, d_u: Tensor, d_slack: Tensor
) -> tuple[Tensor, ...]:
    """Those of the chosen problems, on the active set that the kernel found."""
    H, u_ref, A, softness, *_, multipliers = saved
    if any(_version(tensor) != version for tensor, version in ctx.limits):
        raise UserError("b, lower or upper was changed in place after solve_qp, and this gradient needs it.")
    b, lower, upper = (tensor for tensor, _ in ctx.limits)
    active, higher_order = multipliers[chosen].sign(), torch.is_grad_enabled()

    def solver(form: LeastDistance) -> tuple[Tensor, Tensor, Tensor]:
        x = differentiable(form, on_active_set(form, active).detach(), active)
        return x, active, torch.ones_like(active[:, 0], dtype=torch.bool)

    with torch.enable_grad():
        parts = [part[chosen].clone().requires_grad_() for part in (H, u_ref, A, b, lower, upper, softness)]
        solution, _ = solve_through(Problem(*parts), solver)
        weights = d_u[chosen], d_slack[chosen]
        return torch.autograd.grad(solution[:2], parts, weights, create_graph=higher_order, materialize_grads=True)


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _empty(like: Tensor, shapes: list[torch.Size]) -> list[Tensor]:
    """numpy asks for huge pages for a large block. With small ones, first touching them costs more than the kernel."""
    sizes = [shape.numel() for shape in shapes]
    if like.is_cuda or sum(sizes) * like.element_size() < _HUGE:
        return [like.new_empty(shape) for shape in shapes]
    block = np.empty(sum(sizes), f"f{like.element_size()}")
    parts = np.split(block, np.cumsum(sizes[:-1]))
    return [torch.from_numpy(part).view(shape) for part, shape in zip(parts, shapes, strict=True)]


def _launch(make_kernel: Any, A: Tensor, arguments: list[Any]) -> None:
    batch, m, n = A.shape
    if batch == 0:
        return
    kernel = make_kernel(n, wp.dtype_from_torch(A.dtype))
    size = m + n
    if A.is_cuda:
        workers = min(batch, max(1, _CUDA_SCRATCH_BYTES // (8 * size * size)))
    else:
        workers = cpu_workers(batch, _PROBLEMS_PER_THREAD)
    scratch = [
        A.new_empty(workers, size, n, dtype=torch.float64),
        A.new_empty(workers, size, dtype=torch.int32),
        A.new_empty(workers, size, size, dtype=torch.float64),
        A.new_empty(workers, SCRATCH_ROWS, size, dtype=torch.float64),
    ]
    Launch(kernel, arguments + scratch, workers, A.device)()
