"""The compiled back end: one Warp kernel each way, from one source for CPU and CUDA."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
import warp as wp
from torch import Tensor
from torch.autograd.function import once_differentiable

from safemind.qp.types import Problem, QPSolution
from safemind.qp.warp_backward import backward_kernel
from safemind.qp.warp_factor import SCRATCH_ROWS
from safemind.qp.warp_forward import forward_kernel

_PROBLEMS_PER_THREAD = 256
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
        factors = new(batch, n, n, dtype=torch.float64)
        _launch(
            forward_kernel, problem.A, [*problem, warm, u, slack, status, active, multipliers, factors, max_iterations]
        )
        ctx.save_for_backward(factors, problem.u_ref, problem.A, problem.softness, u, slack, status, multipliers)
        ctx.shapes = [tensor.shape for tensor in problem]
        ctx.mark_non_differentiable(status, active)
        return u, slack, status, active

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_u: Tensor, d_slack: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [d_u.new_empty(shape) for shape in ctx.shapes]
        saved = ctx.saved_tensors
        _launch(backward_kernel, saved[2], [*saved, d_u, d_slack, *gradients])
        return *gradients, None, None


def _launch(make_kernel: Any, A: Tensor, arguments: list[Any]) -> None:
    batch, m, n = A.shape
    if batch == 0:
        return
    wp.init()
    kernel = make_kernel(n, wp.dtype_from_torch(A.dtype))
    size = m + n
    if A.is_cuda:
        workers = min(batch, max(1, _CUDA_SCRATCH_BYTES // (8 * size * size)))
    else:
        workers = max(1, min(torch.get_num_threads(), batch // _PROBLEMS_PER_THREAD))
    scratch = [
        A.new_empty(workers, size, n, dtype=torch.float64),
        A.new_empty(workers, size, dtype=torch.int32),
        A.new_empty(workers, size, size, dtype=torch.float64),
        A.new_empty(workers, SCRATCH_ROWS, size, dtype=torch.float64),
    ]
    inputs = [
        wp.from_torch(value.detach(), dtype=parameter.type.dtype, return_ctype=True)
        if isinstance(value, Tensor)
        else value
        for value, parameter in zip(arguments + scratch, kernel.adj.args[:-1], strict=True)
    ]
    device = wp.device_from_torch(A.device)
    if A.is_cuda:
        wp.launch(kernel, dim=workers, inputs=[*inputs, 0], device=device, stream=wp.stream_from_torch(A.device))
        return
    # Warp runs a CPU kernel on one thread, but without the interpreter's lock.
    own, *others = (wp.launch(kernel, 1, [*inputs, w], device=device, record_cmd=True) for w in range(workers))
    futures = [_helpers(os.getpid()).submit(launch.launch) for launch in others]
    try:
        own.launch()
    finally:
        for launch, future in zip(others, futures, strict=True):
            launch.launch() if future.cancel() else future.result()


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="safemind-qp")
