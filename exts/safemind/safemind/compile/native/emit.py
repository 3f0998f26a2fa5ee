"""Writes a program as C99. All that it changes lies in one struct, which the caller owns.

Each distinct loop becomes one function, however often it is used. A tick runs most of its code once, so the size of
that code matters as much as the arithmetic.
"""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safemind.compile.native.passes import optimised
from safemind.compile.native.program import (
    INDEX,
    Array,
    Assign,
    Block,
    Formula,
    Lap,
    Product,
    Program,
    Statement,
    Term,
    View,
)
from safemind.compile.native.storage import allocate, c_type

KERNELS = Path(__file__).with_name("kernels.h")
"""What the source needs before it."""
_STATEMENTS_PER_FUNCTION = 40
"""A compiler's time grows faster than a function's length."""
_NUMBERS_PER_LINE = 8
_LEAST_INT64 = -(2**63) + 1
"""That C can write as one literal."""


class Code(NamedTuple):
    declarations: str
    """Of  struct NAME,  whose members  in  and  out  hold the ports, and of  void NAME_run(struct NAME *)."""
    definitions: str
    """A timed program calls  lap(stage)."""


def emit(program: Program, name: str) -> Code:
    """The ports' names must be C identifiers."""
    statements = optimised(program.statements)
    writer = _Writer(program, statements, name)
    body = writer.sequence(statements)
    members = [f"{kind} {kind}s[{size}];" for kind, size in writer.storage.pool_sizes.items() if size]
    for side, ports in (("in", program.inputs), ("out", program.outputs)):
        fields = [f"    {c_type(view.dtype)} {port}[{max(view.array.size, 1)}];" for port, view in ports.items()]
        members += ["struct {", *fields, f"}} {side};"]
    signature = f"void {name}_run(struct {name} *g)"
    declarations = [f"struct {name} {{", textwrap.indent("\n".join(members), "    "), "};", f"{signature};\n"]
    return Code("\n".join(declarations), "\n".join([*writer.definitions(), f"{signature}{{\n{body}\n}}\n"]))


def literal(value: Any) -> str:
    """Exactly."""
    if value.dtype.kind != "f":
        return str(max(int(value), _LEAST_INT64))
    if not np.isfinite(value):
        return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    digits, exponent = float(value).hex().split("p")
    short = f"{value:.0f}." if abs(value) < 1e6 and value == int(value) else f"{digits.rstrip('0')}p{int(exponent)}"
    return short + "f" * (value.dtype == np.float32)


def table(values: np.ndarray) -> str:
    """An array's initialiser."""
    numbers = [literal(value) for value in values.flat]
    lines = (",".join(numbers[at : at + _NUMBERS_PER_LINE]) for at in range(0, len(numbers), _NUMBERS_PER_LINE))
    return "{" + ",\n".join(lines) + "}"


class _Writer:
    def __init__(self, program: Program, statements: Sequence[Statement], name: str) -> None:
        self._program, self._name, self.storage = program, name, allocate(statements)
        self._names = {view.array: f"g->in.{port}" for port, view in program.inputs.items()}
        self._names |= {view.array: f"g->out.{port}" for port, view in program.outputs.items()}
        self._tables: list[str] = []
        self._shapes: dict[str, str] = {}
        self._functions: dict[str, str] = {}

    def definitions(self) -> Iterator[str]:
        yield from self._tables
        yield from (f"static const struct product {name}={{{sizes}}};" for sizes, name in self._shapes.items())
        yield from (f"static NOINLINE void {name}{text}" for text, name in self._functions.items())

    def sequence(self, statements: Sequence[Statement]) -> str:
        lines = [self._statement(statement) for statement in statements]
        if len(lines) > _STATEMENTS_PER_FUNCTION:
            starts = range(0, len(lines), _STATEMENTS_PER_FUNCTION)
            parts = ["\n".join(lines[start : start + _STATEMENTS_PER_FUNCTION]) for start in starts]
            head = f"(struct {self._name} *g){{(void)g;"
            lines = [self._function(f"{head}\n{part}\n}}") + "(g);" for part in parts]
        return "\n".join(lines)

    def _function(self, text: str) -> str:
        return self._functions.setdefault(text, f"f{len(self._functions)}")

    def _located(self, array: Array, place: int) -> tuple[str, int]:
        """A C array, and the place in that."""
        if array in self.storage.offsets:
            return f"g->{c_type(array.dtype)}s", self.storage.offsets[array] + place
        if array not in self._names:
            assert array.constant is not None
            self._names[array] = f"c{len(self._tables)}"
            self._tables.append(f"static const {c_type(array.dtype)} {self._names[array]}[]={table(array.constant)};")
        return self._names[array], place

    def _pointer(self, array: Array, place: int) -> str:
        name, offset = self._located(array, place)
        return f"{name}+{offset}" if offset else name

    def _first_element(self, view: View) -> str:
        return "{}[{}]".format(*self._located(view.array, view.first))

    def _statement(self, statement: Statement) -> str:
        match statement:
            case Lap():
                return f"lap({statement.stage});"
            case Block():
                test = self._first_element(statement.condition)
                return f"{'while' if statement.repeats else 'if'}({test}){{\n{self.sequence(statement.body)}\n}}"
            case Product():
                return self._product(statement)
        if statement.target.places.size == 1 and not statement.fold:
            steps, value = _evaluated(statement.value, self._first_element)
            return f"{{{steps}{self._first_element(statement.target)}={value};}}"
        return self._loop(statement)

    def _product(self, product: Product) -> str:
        target, left, right = product.target, product.left, product.right
        sizes = ",".join(map(str, [*left.shape, right.shape[2], *left.strides(), *right.strides()]))  # type: ignore[misc]
        shape = self._shapes.setdefault(sizes, f"s{len(self._shapes)}")
        pointers = ",".join(self._pointer(view.array, view.first) for view in (target, left, right))
        return f"multiply_{c_type(target.dtype)}(&{shape},{pointers});"

    def _loop(self, statement: Assign) -> str:
        target, fold = statement.target, statement.fold
        views = [target, *statement.reads]
        lookups = {view: self._program.view(view.places.astype(INDEX)) for view in views if view.strides() is None}
        nest = _Nest([lookups.get(view, view) for view in views], fold.axes if fold else 0)
        starts: dict[Array, int] = {}
        for view in [*views, *lookups.values()]:
            start = 0 if view in lookups else int(view.places.min())
            starts[view.array] = min(start, starts.get(view.array, start))
        names = {array: f"p{number}" for number, array in enumerate(starts)}

        def element(view: View) -> str:
            index = element(lookups[view]) if view in lookups else nest.index(view, starts[view.array])
            return f"{names[view.array]}[{index}]"

        steps, value = _evaluated(statement.value, element)
        if not fold:
            body = f"{steps}{element(target)}={value};"
        elif fold.gives_place:
            place, better = nest.inner_counter, fold.step.format("r", value)
            body = f"{c_type(fold.start.dtype)} r=0;int n=0;{nest.inner}{{{steps}if({place}==0||{better})"
            body += f"{{r={value};n={place};}}}}{element(target)}=n;"
        else:
            body = f"{c_type(target.dtype)} r={literal(fold.start)};{nest.inner}{{{steps}"
            body += f"r={fold.step.format('r', value)};}}{element(target)}=r;"
        parameters = ",".join(
            f"{'const ' * (array is not target.array)}{c_type(array.dtype)}*restrict {name}"
            for array, name in names.items()
        )
        function = self._function(f"({parameters}){{{nest.outer}{{{body}}}}}")
        return f"{function}({','.join(self._pointer(*start) for start in starts.items())});"


class _Nest:
    """The fewest loops that visit evenly spaced views together. The last `folded` axes make the inner ones."""

    def __init__(self, views: Sequence[View], folded: int) -> None:
        shape, strides = views[0].shape, np.array([view.strides() for view in views])
        loops: list[tuple[int, int, bool]] = []
        for axis, size in enumerate(shape):
            is_inner = axis >= len(shape) - folded
            if size == 1:
                continue
            if loops and loops[-1][2] == is_inner and (strides[:, loops[-1][0]] == size * strides[:, axis]).all():
                size *= loops.pop()[1]
            loops.append((axis, size, is_inner))
        self._strides = {view: [row[axis] for axis, *_ in loops] for view, row in zip(views, strides, strict=True)}
        heads = [(f"for(int i{n}=0;i{n}<{size};i{n}++)", is_inner) for n, (_, size, is_inner) in enumerate(loops)]
        self.outer = "".join(head for head, is_inner in heads if not is_inner)
        self.inner = "".join(head for head, is_inner in heads if is_inner)
        self.inner_counter = f"i{len(loops) - 1}" if self.inner else "0"

    def index(self, view: View, start: int) -> str:
        steps = [f"i{n}" if step == 1 else f"{step}*i{n}" for n, step in enumerate(self._strides[view]) if step]
        return "+".join([str(view.first - start)] * (view.first != start) + steps) or "0"


def _evaluated(term: Term, element: Callable[[View], str]) -> tuple[str, str]:
    """Declarations, and the name of the result. Everything is computed before it is chosen from, so none branches."""
    names: dict[tuple[str, str], str] = {}

    def named(term: Term) -> str:
        if isinstance(term, Formula):
            text = term.form.format(*map(named, term.operands), f="f" * (term.dtype == np.float32))
        elif isinstance(term, View):
            text = element(term)
        else:
            return f"({text})" if (text := literal(term)).startswith("-") else text
        return names.setdefault((c_type(term.dtype), text), f"t{len(names)}")

    result = named(term)
    return "".join(f"{kind} {name}={text};" for (kind, text), name in names.items()), result
