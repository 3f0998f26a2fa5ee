"""What traced code needs to know about tracing. It does not import Warp."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")
TRACER: ContextVar[Any] = ContextVar("tracer", default=None)
BRANCH = "Branch"
"""The operator with which `skippable` marks a trace, which can hold no `If` itself."""


class FusionError(RuntimeError):
    """The function uses something that cannot be compiled."""


def unrolling() -> bool:
    """Whether the code is being traced, for ONNX or for a kernel, and so cannot call a factorisation."""
    return torch.jit.is_tracing() or TRACER.get() is not None


def outside_kernel(function: Callable[..., Result], *arguments: Tensor) -> Result:
    """Call `function` on the whole batch, between two kernels. For anything with weights or a loop."""
    tracer = TRACER.get()
    return function(*arguments) if tracer is None else tracer.call_outside(function, arguments)


def skippable(needed: Tensor, results: Sequence[Tensor], otherwise: Sequence[Tensor] = ()) -> Sequence[Tensor]:
    """`results`. While nothing is `needed`, an exported graph skips the work on them, and gives `otherwise`.

    That must then make no difference. It is zeros by default.
    """
    if not torch.jit.is_tracing():
        return results
    # Sizes taken from the results would keep their work outside the branch.
    batch = torch.zeros_like(needed.flatten(1)[:, 0], dtype=torch.float32)
    zeros = [
        batch[(..., *[None] * (part.ndim - 1))].to(part.dtype).expand(-1, *map(int, part.shape[1:])) for part in results
    ]
    return _Branch.apply(needed.any(), *results, *(otherwise or zeros))


class _Branch(torch.autograd.Function):
    @staticmethod
    def forward(_: Any, condition: Tensor, *sides: Tensor) -> tuple[Tensor, ...]:
        return tuple(side.clone() for side in sides[: len(sides) // 2])

    @staticmethod
    def symbolic(graph: Any, condition: Any, *sides: Any) -> Any:
        results = graph.op(f"safemind::{BRANCH}", condition, *sides, outputs=len(sides) // 2)
        for result, side in zip(results if sides[2:] else [results], sides, strict=False):
            result.setType(side.type())
        return results
