"""From an ONNX model to a C function that runs it for each robot in turn."""

import re
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from safemind.compile.native.operators import compute, elementwise
from safemind.compile.native.source import C_TYPES, Source, Value, View

_REARRANGING = frozenset(
    [
        "Expand",
        "Flatten",
        "Gather",
        "Identity",
        "Reshape",
        "Slice",
        "Split",
        "Squeeze",
        "Tile",
        "Transpose",
        "Unsqueeze",
    ]
)
"""These only move elements, so ONNX's own reference can run them on a view's indices."""
_STATEMENTS_PER_FUNCTION = 40
"""A compiler's time grows faster than a function's length."""


class Port(NamedTuple):
    """An input or an output, for one robot."""

    name: str
    dtype: str
    shape: tuple[int, ...]
    batched: bool


def translate(graph: bytes, marks: list[str]) -> tuple[str, list[Port], list[Port]]:
    """The source of  void run(int robots, void **arrays),  and its inputs and outputs.

    After those, `arrays` holds one that receives each stage's time. A stage ends where a node's name matches its mark.
    """
    model = onnx.load_from_string(graph)
    translator = _Translator(model.opset_import[0].version, marks)
    source, inputs = translator.source, []
    for item in model.graph.input:
        kind = item.type.tensor_type
        shape, dtype = (
            tuple(dim.dim_value or 1 for dim in kind.shape.dim),
            helper.tensor_dtype_to_np_dtype(kind.elem_type),
        )
        inputs.append(Port(item.name, dtype.name, shape, not kind.shape.dim[0].dim_value))
    given = [source.new(port.shape, np.dtype(port.dtype)) for port in inputs]
    results = [source.copy(value) for value in translator.run(model.graph, {}, given)]
    outputs = [
        Port(o.name, view.dtype.name, view.shape, True) for o, view in zip(model.graph.output, results, strict=True)
    ]

    places = [
        (view.name, f"({C_TYPES[port.dtype]}*)data[{number}]+r*{view.places.size * port.batched}")
        for number, (port, view) in enumerate(zip(inputs + outputs, given + results, strict=True))
    ]
    starts = range(0, len(source.statements), _STATEMENTS_PER_FUNCTION)
    functions = [
        f"__attribute__((noinline)) static void f{start}(void){{\n"
        + "\n".join(source.statements[start : start + _STATEMENTS_PER_FUNCTION])
        + "\n}"
        for start in starts
    ]
    lines = [
        "#include <stdint.h>\n#include <string.h>\n#include <tgmath.h>\n#include <time.h>",
        "static double *seconds,before;",
        "static double now(void){struct timespec t;clock_gettime(CLOCK_MONOTONIC,&t);return t.tv_sec+1e-9*t.tv_nsec;}",
        "static void lap(int stage){double t=now();seconds[stage]+=t-before;before=t;}",
        *source.arrays,
        *functions,
        f"void run(int robots, void **data){{seconds=data[{len(places)}];before=now();",
        "for(size_t r=0;r<(size_t)robots;r++){",
        *(f"memcpy({name},{place},sizeof {name});" for name, place in places[: len(inputs)]),
        *(f"f{start}();" for start in starts),
        *(f"memcpy({place},{name},sizeof {name});" for name, place in places[len(inputs) :]),
        f"lap({translator.stage});}}}}",
    ]
    return "\n".join(lines), inputs, outputs


class _Translator:
    def __init__(self, opset: int, marks: list[str]) -> None:
        self.source, self._opset, self._marks, self.stage = Source(), opset, marks, 0

    def run(self, graph: onnx.GraphProto, outer: dict[str, Value], inputs: list[Any]) -> list[Value]:
        values = outer | {item.name: numpy_helper.to_array(item) for item in graph.initializer}
        values |= dict(zip((item.name for item in graph.input), inputs, strict=True))
        for node in graph.node:
            if not outer and self.stage < len(self._marks) and re.search(self._marks[self.stage], node.name):
                self.source.statements.append(f"lap({self.stage});")
                self.stage += 1
            results = self._node(node, [values.get(name) for name in node.input], values)
            values |= dict(zip(node.output, results, strict=True))
        return [values[item.name] for item in graph.output]

    def _node(self, node: onnx.NodeProto, inputs: list[Any], scope: dict[str, Value]) -> list[Value]:
        operator, options = node.op_type, {item.name: helper.get_attribute_value(item) for item in node.attribute}
        if operator == "Constant" and "value" in options:
            return [numpy_helper.to_array(options["value"])]
        if operator == "Shape" and not options:
            return [np.array(inputs[0].shape, np.int64)]
        if operator == "If" and isinstance(inputs[0], np.ndarray):
            return self.run(options["then_branch" if inputs[0].all() else "else_branch"], scope, [])
        if operator == "Loop":
            return self._loop(options["body"], inputs, scope)
        varying = [isinstance(value, View) for value in inputs]
        if not any(varying):
            return self._evaluate(node, inputs)
        if operator in _REARRANGING and not any(varying[1:]):
            return [inputs[0].at(index) for index in self._evaluate(node, [inputs[0].places, *inputs[1:]])]
        if operator == "Cast":
            dtype = helper.tensor_dtype_to_np_dtype(options["to"])
            return inputs if dtype == inputs[0].dtype else [elementwise(self.source, "{1}", dtype, inputs[0])]
        return [compute(self.source, operator, inputs, options)]

    def _evaluate(self, node: onnx.NodeProto, inputs: list[Any]) -> list[Any]:
        given = {name: value for name, value in zip(node.input, inputs, strict=True) if name}
        with np.errstate(all="ignore"):
            return [np.asarray(value) for value in ReferenceEvaluator(node, {"": self._opset}).run(None, given)]

    def _loop(self, body: onnx.GraphProto, inputs: list[Any], scope: dict[str, Value]) -> list[Value]:
        source = self.source
        limit, count = source.copy(inputs[0]), source.copy(np.zeros((), np.int64))
        carried = [source.copy(value) for value in inputs[1:]]
        start = len(source.statements)
        results = [source.copy(value) for value in self.run(body, scope, [count, *carried])]
        for view, value in zip(carried, results, strict=True):
            source.loop("{0}={1}", view, value.at(value.places.reshape(view.shape)))
        header = f"for(;{carried[0].name}[0]&&{count.name}[0]<{limit.name}[0];{count.name}[0]++){{"
        source.statements[start:] = ["\n".join([header, *source.statements[start:], "}"])]
        return [*carried[1:]]
