"""From an ONNX model to a program that runs it for one robot."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from safemind.compile.native.layers import LAYERS
from safemind.compile.native.operators import cast, compute
from safemind.compile.native.program import BOOL, Lap, Program, Value, View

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
"""These only move elements, so ONNX's own reference can run them on a view's places."""
_STANDARD_DOMAINS = ("", "ai.onnx")


def translate(model: onnx.ModelProto, marks: Sequence[str] | None = None) -> Program:
    """With `marks` it is timed in stages, each of which ends where a node's name matches its mark.

    Raises `NotImplementedError`, with the name of an operator that it does not know.
    """
    program, given = Program(), {}
    for item in fed_inputs(model):
        kind = item.type.tensor_type
        shape = [dim.dim_value or 1 for dim in kind.shape.dim]
        given[item.name] = program.input(item.name, shape, helper.tensor_dtype_to_np_dtype(kind.elem_type))
    for name, value in extend(program, model, given, [item.name for item in model.graph.output], marks).items():
        program.output(name, value)
    return program


def fed_inputs(model: onnx.ModelProto) -> list[onnx.ValueInfoProto]:
    """Old exporters list the weights among the inputs too."""
    weights = {item.name for item in model.graph.initializer}
    return [item for item in model.graph.input if item.name not in weights]


def extend(
    program: Program,
    model: onnx.ModelProto,
    inputs: Mapping[str, Value],
    outputs: Sequence[str],
    marks: Sequence[str] | None = None,
) -> dict[str, Value]:
    """Add to a program what the model needs for those of its outputs."""
    opset = next(item.version for item in model.opset_import if item.domain in _STANDARD_DOMAINS)
    translator = _Translator(program, opset, marks or ())
    values = translator.run(model.graph, {}, inputs, outputs)
    if marks is not None:
        program.statements.append(Lap(translator.stage))
    return dict(zip(outputs, values, strict=True))


def needed_nodes(graph: onnx.GraphProto, outputs: Sequence[str]) -> list[onnx.NodeProto]:
    needed, nodes = set(outputs), []
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            nodes.append(node)
            needed |= _names_read(node)
    return nodes[::-1]


def _names_read(node: onnx.NodeProto) -> set[str]:
    """A body may read any name outside it."""
    bodies = [item.g for item in node.attribute if item.HasField("g")]
    inner = [_names_read(each) for body in bodies for each in body.node]
    return {*filter(None, node.input), *(item.name for body in bodies for item in body.output)}.union(*inner)


class _Translator:
    def __init__(self, program: Program, opset: int, marks: Sequence[str]) -> None:
        self._program, self._opset, self._marks, self.stage = program, opset, marks, 0

    def run(
        self, graph: onnx.GraphProto, outer: dict[str, Value], inputs: Mapping[str, Value], outputs: Sequence[str] = ()
    ) -> list[Value]:
        """By default it gives all the graph's outputs."""
        outputs = outputs or [item.name for item in graph.output]
        values = {**outer, **{item.name: numpy_helper.to_array(item) for item in graph.initializer}, **inputs}
        for node in needed_nodes(graph, outputs):
            if not outer and self.stage < len(self._marks) and re.search(self._marks[self.stage], node.name):
                self._program.statements.append(Lap(self.stage))
                self.stage += 1
            results = self._node(node, [values[name] if name else None for name in node.input], values)
            if any(node.output[len(results) :]):
                raise NotImplementedError(f"{node.op_type} with {len(node.output)} outputs")
            values |= dict(zip(node.output, results, strict=False))
        return [values[name] for name in outputs]

    def _node(self, node: onnx.NodeProto, inputs: list[Any], scope: dict[str, Value]) -> list[Value]:
        operator, options = node.op_type, {item.name: helper.get_attribute_value(item) for item in node.attribute}
        varying = [isinstance(value, View) for value in inputs]
        if node.domain not in _STANDARD_DOMAINS or operator.startswith("Random") or operator == "Bernoulli":
            raise NotImplementedError(operator)
        if operator == "Constant" and "value" in options:
            return [numpy_helper.to_array(options["value"])]
        if operator == "Shape":
            return [np.array(inputs[0].shape[options.get("start") : options.get("end")], np.int64)]
        if operator == "If" and not varying[0]:
            return self.run(options["then_branch" if inputs[0].all() else "else_branch"], scope, {})
        if operator == "If":
            return self._branch(inputs[0], options, scope)
        if operator == "Loop":
            return self._loop(options["body"], inputs, scope)
        if not any(varying):
            return self._evaluate(node, inputs)
        if operator in _REARRANGING and not any(varying[1:]):
            return [inputs[0].at(index) for index in self._evaluate(node, [inputs[0].places, *inputs[1:]])]
        if operator == "Cast":
            return [cast(self._program, inputs[0], helper.tensor_dtype_to_np_dtype(options["to"]))]
        if operator in LAYERS:
            return LAYERS[operator](self._program, inputs, options)
        return [compute(self._program, operator, inputs, options, self._opset)]

    def _evaluate(self, node: onnx.NodeProto, inputs: list[Any]) -> list[Any]:
        """A node alone would be run by the newest opset, in which some attributes have become inputs."""
        given = {name: value for name, value in zip(node.input, inputs, strict=True) if name}
        ins, outs = ([helper.make_empty_tensor_value_info(name) for name in names] for names in (given, node.output))
        evaluator = ReferenceEvaluator(helper.make_graph([node], "node", ins, outs), {"": self._opset})
        with np.errstate(all="ignore"):
            return [np.asarray(value) for value in evaluator.run(None, given)]

    def _branch(self, condition: View, bodies: dict[str, onnx.GraphProto], scope: dict[str, Value]) -> list[Value]:
        """The `else_branch` always runs, and its results are replaced if the condition holds."""
        results = [self._program.carry(value) for value in self.run(bodies["else_branch"], scope, {})]
        with self._program.block(condition):
            for view, value in zip(results, self.run(bodies["then_branch"], scope, {}), strict=True):
                if value.shape != view.shape:
                    raise NotImplementedError("If with branches of different shapes")
                self._program.assign(view, value)
        return [*results]

    def _loop(self, body: onnx.GraphProto, inputs: list[Any], scope: dict[str, Value]) -> list[Value]:
        program, (limit, wanted, *starts) = self._program, inputs
        if limit is None or len(body.output) != len(body.input) - 1:
            raise NotImplementedError("Loop with no limit, or with scan outputs")
        zero, wanted = np.zeros((), np.int64), np.array(True) if wanted is None else wanted

        def may_go_on(wanted: Value, count: Value) -> View:
            return program.map("{0}&({1}<{2})", wanted, count, limit, dtype=BOOL)

        count, going = program.carry(zero), program.carry(may_go_on(wanted, zero))
        carried = [program.carry(start) for start in starts]
        with program.block(going, repeats=True):
            names = [item.name for item in body.input]
            wanted, *results = self.run(body, scope, dict(zip(names, [count, going, *carried], strict=True)))
            later = program.map("{0}+1", count)
            # One that is another's old value must be read before that is replaced.
            results = [program.copy(value) for value in (later, may_go_on(wanted, later), *results)]
            for view, value in zip([count, going, *carried], results, strict=True):
                program.assign(view, value.reshape(*view.shape))
        return [*carried]
