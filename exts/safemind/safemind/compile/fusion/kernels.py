"""Turns a trace into kernels, and runs them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
import warp as wp
from torch import Tensor
from torch.utils import _pytree as pytree

from safemind.compile.fusion.source import LANES, sources
from safemind.compile.fusion.tracer import Block, Tracer
from safemind.compile.warp_launch import Launch, cpu_workers

_ROBOTS_PER_THREAD = 256


class Fused:
    """`function` without gradients, for inputs like `example`, which is a batch of one. Raises `FusionError`.

    `quicker` gives what to call in place of some of the functions that run between the kernels.
    """

    def __init__(
        self, function: Callable[..., Any], *example: Tensor, quicker: Mapping[Callable, Callable] | None = None
    ) -> None:
        trace = Tracer(function, [tensor.clone() for tensor in example])
        code, self._kept_width = sources(trace)
        self._stages = [s._replace(function=(quicker or {}).get(s.function, s.function)) for s in trace.stages]
        self._width = trace.width
        self.kernels = [_kernel(source) for source in code]
        self._shape: tuple[int, torch.device] | None = None

    def _allocate(self, batch: int, device: torch.device) -> None:
        if device.type == "cuda":
            self._tables = [torch.zeros(width, batch, device=device).T for width in (self._width, self._kept_width)]
        else:
            groups = math.ceil(batch / LANES)
            # An odd width, so that a group's rows do not all fall into the same sets of the cache.
            self._tables = [torch.zeros(groups * LANES, self._width | 1), torch.zeros(groups, self._kept_width * LANES)]

        def views(blocks: list[Block]) -> list[Tensor]:
            return [self._tables[0][:batch, block.columns].view(batch, *block.shape) for block in blocks]

        self._views = [(views(stage.inputs), views(stage.arguments)) for stage in self._stages]
        workers = batch if device.type == "cuda" else cpu_workers(batch, _ROBOTS_PER_THREAD)
        self._launches = [Launch(kernel, [*self._tables, workers], workers, device) for kernel in self.kernels]
        self._shape = batch, device

    @torch.no_grad()
    def __call__(self, *inputs: Tensor) -> Any:
        batch, device, result = len(inputs[0]), inputs[0].device, inputs
        if self._shape != (batch, device):
            with torch.inference_mode(False), torch.no_grad():
                self._allocate(batch, device)
        for stage, launch, (given, arguments) in zip(self._stages, self._launches, self._views, strict=True):
            for view, value in zip(given, pytree.tree_leaves(result), strict=True):
                view.copy_(value)
            launch()
            result = stage.function(*(v.to(block.dtype) for v, block in zip(arguments, stage.arguments, strict=True)))
        return result


def _kernel(source: str) -> Any:
    Table: Any = wp.array2d(dtype=wp.float32)

    @wp.func_native(source)
    def one_group(table: Table, kept: Table, group: int): ...  # type: ignore[no-untyped-def]  # noqa: ANN202

    @wp.kernel(module="unique", module_options={"enable_backward": False, "optimization_level": 1})
    def fused(table: Table, kept: Table, workers: int, first_worker: int) -> None:
        for group in range(first_worker + wp.tid(), kept.shape[0], workers):
            one_group(table, kept, group)

    return fused
