"""A graph as a list of loops over flat arrays, before it is written as C.

Each element of an array is written once, except in those that a `Block` carries.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
COPY = "{0}"


@dataclass(eq=False)
class Array:
    dtype: np.dtype
    size: int
    constant: np.ndarray | None = None
    is_carried: bool = False
    is_port: bool = False


@dataclass(frozen=True, eq=False)
class View:
    """A tensor. `places` holds each element's place in the array."""

    array: Array
    places: np.ndarray

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    @property
    def first(self) -> int:
        return int(self.places.flat[0])

    @property
    def key(self) -> tuple[Any, ...]:
        return self.array, self.shape, self.places.tobytes()

    def at(self, places: np.ndarray) -> "View":
        return View(self.array, np.asarray(places))

    def __getitem__(self, index: Any) -> "View":
        return self.at(self.places[index])

    def reshape(self, *shape: int) -> "View":
        return self.at(self.places.reshape(shape))

    def strides(self) -> list[int] | None:
        """The step in the array along each axis, unless the places are not evenly spaced."""
        steps = []
        for axis, size in enumerate(self.shape):
            differences = np.diff(self.places, axis=axis) if size > 1 else np.zeros(1, int)
            if differences.min() != differences.max():
                return None
            steps.append(int(differences.flat[0]))
        return steps


Value = View | np.ndarray
"""An array is known before the graph runs."""


class Formula(NamedTuple):
    """`form` is C, in which {0} and so on are the operands, and {f} is the suffix of a function for floats."""

    form: str
    dtype: np.dtype
    operands: tuple["Term", ...]


Term = Formula | View | np.generic
"""The views in one term all have the same shape."""


def views_in(term: Term) -> Iterator[View]:
    if isinstance(term, Formula):
        for operand in term.operands:
            yield from views_in(operand)
    elif isinstance(term, View):
        yield term


def with_views(term: Term, change: Callable[[View], Term]) -> Term:
    if isinstance(term, Formula):
        return term._replace(operands=tuple(with_views(operand, change) for operand in term.operands))
    return change(term) if isinstance(term, View) else term


class Fold(NamedTuple):
    """Reduces the last `axes` axes. `step` is C, in which {0} is the running value and {1} the next element."""

    axes: int
    start: np.generic
    step: str
    gives_place: bool = False
    """Whether `step` tests for a better element, and the result is the best one's place on its axis."""


@dataclass(eq=False)
class Assign:
    """target = value, for each element."""

    target: View
    value: Term
    fold: Fold | None = None

    @property
    def reads(self) -> list[View]:
        return list(views_in(self.value))


@dataclass(eq=False)
class Product:
    """(batches, rows, depth) times (batches, depth, columns), each evenly spaced, into the whole of `target`."""

    target: View
    left: View
    right: View

    @property
    def reads(self) -> list[View]:
        return [self.left, self.right]


@dataclass(eq=False)
class Block:
    """Runs its body if, or while, one element is true."""

    condition: View
    body: list["Statement"] = field(default_factory=list)
    repeats: bool = False

    @property
    def reads(self) -> list[View]:
        return [self.condition]


@dataclass(eq=False)
class Lap:
    """The end of a stage that is timed."""

    stage: int

    @property
    def reads(self) -> list[View]:
        return []


Statement = Assign | Product | Block | Lap


def flattened(statements: Sequence[Statement]) -> Iterator[Statement]:
    for statement in statements:
        yield statement
        if isinstance(statement, Block):
            yield from flattened(statement.body)


class Program:
    """It grows by a statement at a time. What has been computed already is not computed again."""

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self.inputs: dict[str, View] = {}
        self.outputs: dict[str, View] = {}
        self._constants: dict[tuple[str, bytes], Array] = {}
        self._known: dict[Any, View] = {}

    def new(self, shape: Sequence[int], dtype: np.dtype) -> View:
        size = int(np.prod(shape))
        return View(Array(np.dtype(dtype), size), np.arange(size).reshape(shape))

    def input(self, name: str, shape: Sequence[int], dtype: np.dtype) -> View:
        view = self.inputs[name] = self.new(shape, dtype)
        view.array.is_port = True
        return view

    def output(self, name: str, value: Value) -> None:
        view = self.outputs[name] = self.copy(value)
        view.array.is_port = True

    def view(self, value: Value) -> View:
        if isinstance(value, View):
            return value
        array = Array(value.dtype, value.size, constant=value.ravel())
        array = self._constants.setdefault((value.dtype.name, value.tobytes()), array)
        return View(array, np.arange(value.size).reshape(value.shape))

    def term(self, value: Value, shape: Sequence[int]) -> Term:
        """Broadcast to `shape`."""
        if isinstance(value, np.ndarray) and value.tobytes() == value.flat[0].tobytes() * value.size:
            return value.flat[0]
        view = self.view(value)
        return view.at(np.broadcast_to(view.places, shape))

    def assign(self, target: View, value: Value) -> None:
        if target.places.size:
            self.statements.append(Assign(target, self.term(value, target.shape)))

    def copy(self, value: Value) -> View:
        result = self.new(value.shape, value.dtype)
        self.assign(result, value)
        return result

    def map(self, form: str, *values: Value, dtype: np.dtype | None = None) -> View:
        """A `Formula` of the values, broadcast together. By default it has the type of the last."""
        shape, kind = np.broadcast_shapes(*(value.shape for value in values)), np.dtype(dtype or values[-1].dtype)
        if 0 in shape:
            return self.new(shape, kind)
        operands = tuple(self.term(value if form == COPY else self.evenly_spaced(value), shape) for value in values)
        key = form, kind, shape, *(o.key if isinstance(o, View) else o.tobytes() for o in operands)  # type: ignore[union-attr]
        if key not in self._known:
            self._known[key] = self.new(shape, kind)
            self.statements.append(Assign(self._known[key], Formula(form, kind, operands)))
        return self._known[key]

    def evenly_spaced(self, value: Value) -> Value:
        """Scattered elements are gathered once, so that the loops that use them need no table of places."""
        return self.map(COPY, value) if isinstance(value, View) and value.strides() is None else value

    def fold(self, fold: Fold, value: View, dtype: np.dtype) -> View:
        key = fold, value.key
        if key not in self._known:
            self._known[key] = self.new(value.shape[: -fold.axes], dtype)
            spread = np.broadcast_to(self._known[key].places[(..., *[None] * fold.axes)], value.shape)
            self.statements.append(Assign(self._known[key].at(spread), value, fold))
        return self._known[key]

    def product(self, left: View, right: View) -> View:
        key = left.key, right.key
        if key not in self._known:
            self._known[key] = self.new((*left.shape[:2], right.shape[2]), left.dtype)
            self.statements.append(Product(self._known[key], left, right))
        return self._known[key]

    def join(self, parts: Sequence[Value], axis: int = -1) -> View:
        shape = np.concatenate([np.empty(part.shape, bool) for part in parts], axis).shape
        result, ends = self.new(shape, parts[0].dtype), np.cumsum([part.shape[axis] for part in parts])
        for part, places in zip(parts, np.split(result.places, ends[:-1], axis), strict=True):
            self.assign(result.at(places), part)
        return result

    def carry(self, value: Value) -> View:
        """A copy that the body of a `block` may assign to, as the last thing that it does."""
        view = self.copy(value)
        view.array.is_carried = True
        return view

    @contextmanager
    def block(self, condition: View, repeats: bool = False) -> Iterator[None]:
        block, outer, known = Block(condition, repeats=repeats), self.statements, self._known
        self.statements, self._known = block.body, dict(known)
        yield
        outer.append(block)
        self.statements, self._known = outer, known
