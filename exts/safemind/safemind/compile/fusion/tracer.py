"""Runs a function once, on a batch of one, and records its scalar arithmetic."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from safemind.common.tracing import TRACER, FusionError
from safemind.compile.fusion.operators import REARRANGING, SHAPE_ONLY, arithmetic
from safemind.compile.fusion.scalars import Node, Program


class Block(NamedTuple):
    """Where one robot's part of a tensor lies in the table that the kernels share."""

    start: int
    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


class Stage(NamedTuple):
    """The kernel stores `stores`, by column. Then `function` maps `arguments` to the next stage's `inputs`."""

    inputs: list[Block]
    stores: dict[int, int]
    arguments: list[Block]
    function: Callable[..., Any]


class Tracer(TorchDispatchMode):
    """Tensors that do not derive from the inputs are constants."""

    def __init__(self, function: Callable[..., Any], example: Sequence[Tensor]) -> None:
        super().__init__()
        self.program = Program()
        self.stages: list[Stage] = []
        self.width = 0
        self._arithmetic = arithmetic(self.program)
        self._symbols: dict[int, tuple[Tensor, np.ndarray]] = {}
        self._inputs = [self._receive(tensor) for tensor in example]
        token = TRACER.set(self)
        try:
            with torch.no_grad(), self:
                outputs, structure = pytree.tree_flatten(function(*example))
        finally:
            TRACER.reset(token)
        self._close_stage(lambda *values: pytree.tree_unflatten([v.clone() for v in values], structure), outputs)
        self._symbols.clear()

    def call_outside(self, function: Callable[..., Any], arguments: Sequence[Tensor]) -> Any:
        token = TRACER.set(None)
        try:
            with _disable_current_modes():
                self._close_stage(function, arguments)
                result = pytree.tree_map(torch.clone, function(*arguments))
                self._inputs = [self._receive(tensor) for tensor in pytree.tree_leaves(result)]
        finally:
            TRACER.reset(token)
        return result

    def _allocate(self, tensor: Tensor) -> Block:
        if tensor.shape[:1] != (1,):
            raise FusionError(f"A tensor of shape {tuple(tensor.shape)} crosses a kernel's edge without a batch axis.")
        block = Block(self.width, tuple(tensor.shape[1:]), tensor.dtype)
        self.width = block.columns.stop
        return block

    def _receive(self, tensor: Tensor) -> Block:
        block = self._allocate(tensor)
        columns = range(block.start, block.columns.stop)
        nodes = [self.program.add(Node("input", (), False, column, len(self.stages))) for column in columns]
        self._symbols[id(tensor)] = tensor, np.reshape(nodes, tensor.shape)
        return block

    def _close_stage(self, function: Callable[..., Any], arguments: Sequence[Tensor]) -> None:
        blocks = [self._allocate(tensor) for tensor in arguments]
        stores = {
            block.start + offset: int(node)
            for block, tensor in zip(blocks, arguments, strict=True)
            for offset, node in enumerate(self._nodes(tensor).flat)
        }
        self.stages.append(Stage(self._inputs, stores, blocks, function))

    def _nodes(self, value: Any) -> Any:
        if value is None:
            return None
        if id(value) in self._symbols:
            return self._symbols[id(value)][1]
        double = isinstance(value, Tensor) and value.dtype == torch.float64
        values = value.cpu().numpy() if isinstance(value, Tensor) else value
        return np.vectorize(lambda number: self.program.constant(number, double), otypes=[np.int64])(values)

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        tensors = [leaf for leaf in pytree.tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        if any(isinstance(tensor, torch.nn.Parameter) for tensor in tensors):
            raise FusionError(f"{name} uses a trained weight, which a kernel would freeze. Use outside_kernel.")
        result = func(*args, **kwargs)
        if name in SHAPE_ONLY or not any(id(tensor) in self._symbols for tensor in tensors):
            return result
        try:
            symbols = self._symbolic(name, func, args, kwargs, result)
        except (KeyError, TypeError, NotImplementedError) as error:
            raise FusionError(f"The operator {func} cannot be compiled in this form.") from error
        for tensor, nodes in zip(pytree.tree_leaves(result), pytree.tree_leaves(symbols), strict=True):
            self._symbols[id(tensor)] = tensor, np.array(nodes).reshape(tensor.shape)
        return result

    def _symbolic(self, name: str, func: Any, args: tuple, kwargs: dict, result: Any) -> Any:
        if name in REARRANGING:
            if any(id(leaf) in self._symbols for leaf in pytree.tree_leaves(args[1:])):
                raise NotImplementedError
            moved = pytree.tree_map(lambda tensor: torch.tensor(self._nodes(tensor)).contiguous(), args[0])
            rest = pytree.tree_map_only(Tensor, Tensor.cpu, args[1:])
            if name == "constant_pad_nd":
                rest = (args[1], self.program.constant(args[2] if len(args) > 2 else 0))
            return pytree.tree_map(Tensor.numpy, func(moved, *rest, **kwargs))
        if name == "_to_copy" and (result.is_floating_point() or result.dtype == args[0].dtype):
            return np.vectorize(self.program.cast, otypes=[np.int64])(
                self._nodes(args[0]), result.dtype == torch.float64
            )
        count, function = self._arithmetic[name]
        rest = pytree.tree_map_only(Tensor, self._nodes, args[count:])
        return function(*map(self._nodes, args[:count]), *rest, **kwargs)
