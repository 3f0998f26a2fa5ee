"""Turns someone else's ONNX graph into one that is in float32 and draws no random numbers."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnx
from onnx import AttributeProto, TensorProto, helper, numpy_helper

from safemind.common.errors import BundleError

_HALVES = (TensorProto.FLOAT16, TensorProto.BFLOAT16)
_WITH_A_MEAN = ("RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike")
_WITHOUT_A_MEAN = ("Bernoulli", "Multinomial")


def rewrite(model: onnx.ModelProto, path: Path) -> None:
    """In place."""
    ports = {port.type.tensor_type.elem_type for port in (*model.graph.input, *model.graph.output)}
    other_floats = (*_HALVES, *ports & {TensorProto.DOUBLE})
    for graph in _graphs(model.graph):
        _to_float32(graph, other_floats)
        _to_means(graph, path)


def has_normaliser(graph: bytes) -> bool:
    """Whether the observations are shifted or scaled before they meet the first layer."""
    model = onnx.load_from_string(graph).graph
    raw = {port.name for port in model.input} - {weights.name for weights in model.initializer}
    for node in (node for node in model.node if raw.intersection(node.input)):
        if node.op_type in ("Sub", "Div", "Mul", "Add", "BatchNormalization"):
            return True
        if node.op_type not in ("Gemm", "MatMul", "LSTM", "GRU", "Conv"):
            raw.update(node.output)
    return False


def _graphs(graph: onnx.GraphProto) -> Iterator[onnx.GraphProto]:
    yield graph
    for attribute in (attribute for node in graph.node for attribute in node.attribute):
        if attribute.type == AttributeProto.GRAPH:
            yield from _graphs(attribute.g)


def _to_float32(graph: onnx.GraphProto, others: tuple[int, ...]) -> None:
    attributes = [attribute for node in graph.node for attribute in node.attribute]
    for tensor in (*graph.initializer, *(attribute.t for attribute in attributes)):
        if tensor.data_type in others:
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name))
    for attribute in attributes:
        if attribute.name in ("to", "dtype") and attribute.i in others:
            attribute.i = TensorProto.FLOAT
    for value in (*graph.input, *graph.output, *graph.value_info):
        if value.type.tensor_type.elem_type in others:
            value.type.tensor_type.elem_type = TensorProto.FLOAT


def _to_means(graph: onnx.GraphProto, path: Path) -> None:
    constants = {tensor.name: tensor for tensor in graph.initializer}
    constants |= {node.output[0]: node.attribute[0].t for node in graph.node if node.op_type == "Constant"}
    for place, node in reversed(list(enumerate(graph.node))):
        mode = constants.get(node.input[2]) if node.op_type == "Dropout" and len(node.input) > 2 else None
        if node.op_type in _WITHOUT_A_MEAN or (mode and numpy_helper.to_array(mode).any()):
            raise BundleError(f"{path} draws random numbers, in a {node.op_type}. Export its deterministic form.")
        if node.op_type not in _WITH_A_MEAN:
            continue
        warnings.warn(f"{path} draws random numbers, in a {node.op_type}. Their mean is used.", stacklevel=2)
        given = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
        mean = given.get("mean", 0) if "Normal" in node.op_type else (given.get("low", 0) + given.get("high", 1)) / 2
        shape, value = f"{node.output[0]}_shape", numpy_helper.from_array(np.float32([mean]))
        sized = (
            helper.make_node("Shape", node.input, [shape])
            if node.input
            else helper.make_node("Constant", [], [shape], value=numpy_helper.from_array(np.int64(given["shape"])))
        )
        node.CopyFrom(helper.make_node("ConstantOfShape", [shape], node.output, value=value))
        graph.node.insert(place, sized)
