"""Turns a trace into kernels, and runs them."""

import math
from collections.abc import Callable
from typing import Any

import torch
import warp as wp
from torch import Tensor
from torch.utils import _pytree as pytree

from safemind.fusion.boundary import FusionError
from safemind.fusion.scalars import FORMS, Node
from safemind.fusion.tracer import Block, Tracer

# Each robot has one row of the table. On CUDA the table is stored by columns, so that neighbouring threads coalesce.
_PRELUDE = """
float* row = (float*)((char*)table.data + (size_t)robot * table.strides[0]);
#ifdef __CUDA_ARCH__
const size_t step = table.strides[1] / sizeof(float);
#else
const size_t step = 1;
#endif
"""


class Fused:
    """`function` without gradients, for inputs like `example`, which is a batch of one. Raises `FusionError`."""

    def __init__(self, function: Callable[..., Any], *example: Tensor) -> None:
        trace = Tracer(function, [tensor.clone() for tensor in example])
        sources, self._width = _sources(trace)
        self._stages = trace.stages
        self.kernels = [_kernel(source) for source in sources]
        self._table = torch.empty(0)

    @torch.no_grad()
    def __call__(self, *inputs: Tensor) -> Any:
        batch, device = len(inputs[0]), inputs[0].device
        if len(self._table) != batch or self._table.device != device:
            with torch.inference_mode(False):
                table = torch.empty(batch, self._width, device=device)
                self._table = table.T.contiguous().T if table.is_cuda else table
        wp.init()
        table, result = wp.from_torch(self._table, return_ctype=True), inputs
        stream = wp.stream_from_torch(device) if self._table.is_cuda else None
        for stage, kernel in zip(self._stages, self.kernels, strict=True):
            for block, value in zip(stage.inputs, pytree.tree_leaves(result), strict=True):
                self._view(block).copy_(value)
            wp.launch(kernel, dim=batch, inputs=[table], device=wp.device_from_torch(device), stream=stream)
            result = stage.function(*(self._view(block).to(block.dtype) for block in stage.arguments))
        return result

    def _view(self, block: Block) -> Tensor:
        return self._table[:, block.columns].view(len(self._table), *block.shape)


def _sources(trace: Tracer) -> tuple[list[str], int]:
    """Each stage's code, and the table's width. A value is computed as early as it can be, and kept in the table."""
    nodes, width = trace.program.nodes, trace.width
    stores = [dict(stage.stores) for stage in trace.stages]
    kept: dict[int, int] = {}
    sources = []
    for stage in reversed(range(len(stores))):
        lines, done = [_PRELUDE], set()
        # Depth first, so that each value is computed just before its first use and few are alive at once.
        for column, root in sorted(stores[stage].items(), key=lambda store: store[1]):
            pending = [root]
            while pending:
                index = pending[-1]
                node = nodes[index]
                earlier = node.stage < stage and node.operands
                missing = [] if earlier else [operand for operand in node.operands if operand not in done]
                if missing:
                    pending += missing
                    continue
                pending.pop()
                if index in done:
                    continue
                if earlier and node.double:
                    raise FusionError("A float64 value is used on both sides of outside_kernel.")
                if earlier and index not in kept:
                    kept[index], stores[node.stage][width], width = width, index, width + 1
                value = f"row[{kept[index]} * step]" if earlier else _expression(node)
                lines.append(f"const {'double' if node.double else 'float'} v{index} = {value};")
                done.add(index)
            lines.append(f"row[{column} * step] = v{root};")
        sources.append("\n".join(lines))
    return sources[::-1], width


def _expression(node: Node) -> str:
    if node.operation == "input":
        return f"row[{node.value} * step]"
    if node.operation == "constant":
        return repr(node.value) if math.isfinite(node.value) else str(node.value).replace("inf", "INFINITY").upper()
    return FORMS[node.operation].format(*(f"v{operand}" for operand in node.operands))


def _kernel(source: str) -> Any:
    Table: Any = wp.array2d(dtype=wp.float32)

    @wp.func_native(source)
    def one_robot(table: Table, robot: int): ...  # type: ignore[no-untyped-def]  # noqa: ANN202

    @wp.kernel(module="unique", module_options={"enable_backward": False, "optimization_level": 1})
    def fused(table: Table) -> None:
        one_robot(table, wp.tid())

    return fused
