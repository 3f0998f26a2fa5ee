"""ATen operators, on arrays that hold the indices of a `Program`'s nodes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from safemind.compile.fusion.scalars import FORMS, Program

REARRANGING = frozenset(
    [
        "_unsafe_view",
        "alias",
        "cat",
        "clone",
        "constant_pad_nd",
        "detach",
        "expand",
        "flip",
        "index",
        "index_select",
        "permute",
        "repeat",
        "roll",
        "select",
        "slice",
        "split",
        "split_with_sizes",
        "squeeze",
        "squeeze_",
        "stack",
        "t",
        "transpose",
        "unbind",
        "unsqueeze",
        "view",
    ]
)
"""These only move elements, so torch itself can run them on the indices."""
SHAPE_ONLY = frozenset(
    ["empty_like", "full_like", "new_empty", "new_full", "new_ones", "new_zeros", "ones_like", "zeros_like"]
)
"""These ignore their argument's values."""


def arithmetic(program: Program) -> dict[str, tuple[int, Callable[..., Any]]]:
    """By operator name: how many leading arguments are operands, and the function."""

    def each(operation: str) -> Callable[..., np.ndarray]:
        function = np.frompyfunc(functools.partial(program.apply, operation), arity(operation), 1)
        return lambda *operands: np.asarray(function(*operands), dtype=np.int64)

    def arity(operation: str) -> int:
        return sum(f"{{{position}}}" in FORMS[operation] for position in range(3))

    add, sub, mul, div, where, lt = map(each, ("add", "sub", "mul", "div", "where", "lt"))
    maximum, minimum, exp = map(each, ("maximum", "minimum", "exp"))
    zero, one = program.constant(0), program.constant(1)

    def fold(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        def over(values: np.ndarray, dims: Any, keepdim: bool = False) -> np.ndarray:
            for dim in np.atleast_1d(dims):
                values = functools.reduce(function, np.split(values, values.shape[dim], dim))
            return values if keepdim else values.squeeze(tuple(np.atleast_1d(dims)))

        return over

    total, largest = fold(add), fold(maximum)

    def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return total(mul(a[..., None], b[..., None, :, :]), -2)

    def mean(values: np.ndarray, dims: list[int], keepdim: bool = False) -> np.ndarray:
        return mul(total(values, dims, keepdim), program.constant(1 / np.prod([values.shape[dim] for dim in dims])))

    def clamp(values: np.ndarray, low: Any = None, high: Any = None) -> np.ndarray:
        values = values if low is None else maximum(values, low)
        return values if high is None else minimum(values, high)

    def power(values: np.ndarray, exponent: int) -> np.ndarray:
        if exponent != int(exponent) or exponent < 1:
            raise NotImplementedError
        return functools.reduce(mul, [values] * int(exponent))

    def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.roll(sub(mul(a, np.roll(b, -1, -1)), mul(np.roll(a, -1, -1), b)), -1, -1)

    def softmax(values: np.ndarray, dim: int, _: bool) -> np.ndarray:
        weights = exp(sub(values, largest(values, dim, True)))
        return div(weights, total(weights, dim, True))

    def logsumexp(values: np.ndarray, dims: list[int], keepdim: bool = False) -> np.ndarray:
        rest = total(exp(sub(values, largest(values, dims, True))), dims, keepdim)
        return add(each("log")(rest), largest(values, dims, keepdim))

    def arg_max(values: np.ndarray, dim: int, keepdim: bool = False) -> tuple[np.ndarray, np.ndarray]:
        best, *others = np.split(values, values.shape[dim], dim)
        index = np.full_like(best, zero)
        for position, other in enumerate(others, 1):
            best, index = maximum(best, other), where(lt(best, other), program.constant(position), index)
        return (best, index) if keepdim else (best.squeeze(dim), index.squeeze(dim))

    def gather(values: np.ndarray, dim: int, index: np.ndarray) -> np.ndarray:
        result, *others = np.split(values, values.shape[dim], dim)
        for position, other in enumerate(others, 1):
            result = where(each("eq")(index, program.constant(position)), other, result)
        return np.broadcast_to(result, index.shape)

    return {name: (arity(name), each(name)) for name in FORMS} | {
        "clamp": (3, clamp),
        "rsub": (2, lambda a, b: sub(b, a)),
        "gt": (2, lambda a, b: lt(b, a)),
        "ge": (2, lambda a, b: each("le")(b, a)),
        "neg": (1, lambda a: sub(zero, a)),
        "reciprocal": (1, lambda a: div(one, a)),
        "relu": (1, lambda a: maximum(a, zero)),
        "sigmoid": (1, lambda a: div(one, add(one, exp(sub(zero, a))))),
        "bitwise_and": (2, mul),
        "bitwise_or": (2, maximum),
        "bitwise_not": (1, lambda a: sub(one, a)),
        "pow": (1, power),
        "sum": (1, total),
        "mean": (1, mean),
        "amax": (1, largest),
        "amin": (1, fold(minimum)),
        "max": (1, arg_max),
        "gather": (1, gather),
        "_softmax": (1, softmax),
        "logsumexp": (1, logsumexp),
        "mm": (2, product),
        "bmm": (2, product),
        "mv": (2, lambda a, b: total(mul(a, b), -1)),
        "linalg_cross": (2, cross),
    }
