"""What traced code needs to know about tracing. It does not import Warp."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")
TRACER: ContextVar[Any] = ContextVar("tracer", default=None)


class FusionError(RuntimeError):
    """The function uses something that cannot be compiled."""


def unrolling() -> bool:
    """Whether the code is being traced, for ONNX or for a kernel, and so cannot call a factorisation."""
    return torch.jit.is_tracing() or TRACER.get() is not None


def outside_kernel(function: Callable[..., Result], *arguments: torch.Tensor) -> Result:
    """Call `function` on the whole batch, between two kernels. For anything with weights or a loop."""
    tracer = TRACER.get()
    return function(*arguments) if tracer is None else tracer.call_outside(function, arguments)
