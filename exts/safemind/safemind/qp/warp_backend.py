"""The compiled back end: one Warp kernel each way, from one source for CPU and CUDA."""

from typing import Any

import numpy as np
import torch
import warp as wp
from torch import Tensor
from torch.autograd.function import once_differentiable

from safemind.compile.warp_launch import Launch, cpu_workers
from safemind.qp.types import Problem, QPSolution
from safemind.qp.warp_backward import backward_kernel
from safemind.qp.warp_factor import SCRATCH_ROWS
from safemind.qp.warp_forward import forward_kernel

_PROBLEMS_PER_THREAD = 256
_HUGE = 1 << 22
_CUDA_SCRATCH_BYTES = 1 << 29
"""Caps the number of CUDA threads, each of which needs its own factorisation."""


def solve(problem: Problem, warm_start: Tensor | None, max_iterations: int) -> QPSolution:
    """The rows of `warm_start` form the first active set."""
    warm = problem.b.new_empty(0, 0) if warm_start is None else warm_start.to(problem.b.dtype)
    return QPSolution(*_Solve.apply(*problem, warm, max_iterations))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
        *arrays, warm, max_iterations = inputs
        problem = Problem(*arrays)
        batch, m, n = problem.A.shape
        new = problem.A.new_empty
        u, slack, status, active = new(batch, n), new(batch, m), new(batch, dtype=torch.int64), new(batch, m + n)
        multipliers = new(batch, m + n, dtype=torch.float64)
        _launch(forward_kernel, problem.A, [*problem, warm, u, slack, status, active, multipliers, max_iterations])
        ctx.save_for_backward(problem.H, problem.u_ref, problem.A, problem.softness, u, slack, status, multipliers)
        ctx.shapes = [tensor.shape for tensor in problem]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(status, active)
        return u, slack, status, active

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_u: Tensor | None, d_slack: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        gradients, zero = _empty(saved[0], ctx.shapes), saved[0].new_zeros(())
        d_u = zero.expand(ctx.shapes[1]) if d_u is None else d_u
        d_slack = zero.expand(ctx.shapes[3]) if d_slack is None else d_slack
        _launch(backward_kernel, saved[2], [*saved, d_u, d_slack, *gradients])
        return *gradients, None, None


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
