"""C source, as it grows: static arrays, views of them, and loops over views."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

C_TYPES = {"float32": "float", "float64": "double", "int64": "int64_t", "int32": "int32_t", "bool": "_Bool"}


class View(NamedTuple):
    """A tensor whose values are known only at run time. `places` holds each element's place in the array `name`."""

    name: str
    dtype: np.dtype
    places: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    def at(self, index: np.ndarray) -> "View":
        return View(self.name, self.dtype, np.asarray(index))


Value = View | np.ndarray


def literal(value: Any) -> str:
    if value.dtype.kind != "f":
        return str(max(int(value), -(2**63) + 1))
    if not np.isfinite(value):
        return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "(-INFINITY)"
    return f"({float(value).hex()}{'f' * (value.dtype == np.float32)})"


class Source:
    def __init__(self) -> None:
        self.arrays: list[str] = []
        self.statements: list[str] = []
        self._constants: dict[tuple[str, bytes], str] = {}

    def new(self, shape: Sequence[int], dtype: np.dtype) -> View:
        name, size = f"a{len(self.arrays)}", int(np.prod(shape))
        self.arrays.append(f"static {C_TYPES[dtype.name]} {name}[{max(size, 1)}];")
        return View(name, dtype, np.arange(size).reshape(shape))

    def view(self, value: Value) -> View:
        if isinstance(value, View):
            return value
        key = value.dtype.name, value.tobytes()
        if key not in self._constants:
            name = self._constants[key] = f"a{len(self.arrays)}"
            self.arrays.append(f"static const {C_TYPES[key[0]]} {name}[] = {{{','.join(map(literal, value.flat))}}};")
        return View(self._constants[key], value.dtype, np.arange(value.size).reshape(value.shape))

    def loop(self, statement: str, *values: Value) -> None:
        """Run `statement` once for each element of the values, broadcast together. {0} is the first one's element."""
        shape = np.broadcast_shapes(*(value.shape for value in values))
        if 0 in shape:
            return
        elements = [self._element(value, shape) for value in values]
        loops = "".join(f"for(int i{axis}=0;i{axis}<{size};i{axis}++)" for axis, size in enumerate(shape) if size > 1)
        self.statements.append(f"{loops}{{{statement.format(*elements)};}}")

    def copy(self, value: Value) -> View:
        result = self.new(value.shape, value.dtype)
        self.loop("{0}={1}", result, value)
        return result

    def _element(self, value: Value, shape: tuple[int, ...]) -> str:
        if isinstance(value, np.ndarray) and value.tobytes() == value.flat[0].tobytes() * value.size:
            return literal(value.flat[0])
        view = self.view(value)
        index = view.places.reshape((1,) * (len(shape) - view.places.ndim) + view.shape)
        first = int(index.flat[0])
        strides = [int(np.take(index, min(1, size - 1), axis).flat[0]) - first for axis, size in enumerate(index.shape)]
        if not np.array_equal(index, first + np.tensordot(strides, np.indices(index.shape), 1) if strides else index):
            return f"{view.name}[{self._element(index.astype(np.int32), shape)}]"
        return f"{view.name}[{first}{''.join(f'+{stride}*i{axis}' for axis, stride in enumerate(strides) if stride)}]"
