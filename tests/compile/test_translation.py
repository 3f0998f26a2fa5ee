"""Compiled graphs against onnxruntime. Each test's cases share one graph, as a compiler's start takes the longest."""

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from safemind.compile.native.library import library_source
from safemind.compile.native.session import NativeSession, Uncompilable
from safemind.policies.network import open_session


class Graph:
    """Nodes are added by calling their operator's name. An array among the inputs becomes a constant."""

    def __init__(self, prefix=""):
        self.random, self.feed, self.nodes, self.constants = np.random.default_rng(0), {}, [], []
        self._prefix = prefix

    def input(self, *shape, dtype=np.float32, values=None):
        name = f"in.{len(self.feed)}"
        self.feed[name] = (self.random.normal(size=shape) if values is None else np.array(values)).astype(dtype)
        return name

    def weights(self, *shape, dtype=np.float32):
        return self.random.normal(0, 0.3, shape).astype(dtype)

    def __getattr__(self, operator):
        def add(*inputs, results=1, **attributes):
            outputs = [f"{self._prefix}{operator}.{len(self.nodes)}.{k}" for k in range(results)]
            self.nodes.append(helper.make_node(operator, [*map(self._named, inputs)], outputs, **attributes))
            return outputs if results > 1 else outputs[0]

        return add

    def _named(self, value):
        if isinstance(value, str):
            return value
        self.constants.append(numpy_helper.from_array(np.array(value), f"{self._prefix}constant.{len(self.constants)}"))
        return self.constants[-1].name

    def proto(self, inputs, outputs):
        outputs = [helper.make_empty_tensor_value_info(name) for name in outputs]
        return helper.make_graph(self.nodes, "test", inputs, outputs, self.constants)

    def model(self, outputs, opset=17):
        inputs = [typed(name, value.dtype, value.shape) for name, value in self.feed.items()]
        versions = [helper.make_opsetid("", opset)]
        return helper.make_model(self.proto(inputs, outputs), ir_version=8, opset_imports=versions).SerializeToString()

    def check(self, outputs, opset=17, feeds=({},), rtol=2e-5, atol=2e-6):
        model = self.model(outputs, opset)
        native, reference = NativeSession(model), open_session(model, "The graph")
        for changes in feeds:
            feed = self.feed | changes
            for name, actual, expected in zip(
                outputs, native.run(outputs, feed), reference.run(outputs, feed), strict=True
            ):
                assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype), name
                np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, err_msg=name)


def typed(name, dtype, shape):
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), shape)


pytestmark = pytest.mark.slow


def test_products_of_every_shape_and_layout():
    g, outputs = Graph(), []
    for case in range(120):
        rows, depth, columns = (int(g.random.choice([1, 2, 3, 4, 5, 7, 8, 13, 32, 33, 64])) for _ in range(3))
        dtype, constant_side = (np.float32, np.float64)[case % 2], g.random.integers(4)
        sides = []
        for side, shape in enumerate([(rows, depth), (depth, columns)]):
            batches = (1, int(g.random.choice([1, 3])))
            if side == constant_side:
                sides.append(g.weights(*batches, *shape, dtype=dtype))
            elif g.random.integers(2):
                sides.append(g.Transpose(g.input(*batches, *shape[::-1], dtype=dtype), perm=[0, 1, 3, 2]))
            else:
                whole = g.input(*batches, *shape, dtype=dtype)
                sides.append(g.Gather(whole, g.random.permutation(shape[1]), axis=3) if case % 5 == 0 else whole)
        outputs.append(g.MatMul(*sides))
    g.check(outputs, atol=2e-5)


def test_the_operators():
    g = Graph()
    x, y, column, long = g.input(1, 5, 9), g.input(1, 5, 9), g.input(1, 5, 1), g.input(1, 333)
    unary = "Abs Atan Ceil Cos Elu Erf Exp Floor LeakyRelu Neg Reciprocal Relu Round Selu Sigmoid Sign Sin Softplus"
    outputs = [getattr(g, name)(x) for name in [*unary.split(), "Softsign", "Tan", "Tanh", "Softmax"]]
    outputs += [getattr(g, name)(x, column) for name in ("Add", "Sub", "Mul", "Div", "Max", "Min", "PRelu")]
    for name in ("Mean", "Max", "Min", "L2", "SumSquare", "LogSumExp"):
        outputs += [getattr(g, f"Reduce{name}")(x, axes=axes, keepdims=len(axes) - 1) for axes in ([1], [-1], [1, 2])]
    either = g.Or(g.And(g.Less(x, y), g.Not(g.Greater(x, column))), g.Equal(g.Floor(x), g.Floor(y)))
    outputs += [
        g.Where(either, x, column),
        g.Cast(either, to=onnx.TensorProto.DOUBLE),
        g.Cast(g.Mul(x, np.float32(9)), to=onnx.TensorProto.INT64),
        g.Elu(x, alpha=0.3),
        g.Max(x, y, column),
        g.Clip(x, np.float32(-0.5), np.float32(0.2)),
        g.Clip(x, "", np.float32(0.2)),
        g.Pow(g.Sqrt(g.Abs(x)), g.Log(g.Abs(y))),
        g.ReduceSum(g.Abs(long), [1]),
        g.ReduceSum(g.Slice(x, [1], [4], [1]), [1]),
        g.ReduceMax(g.ArgMin(x, axis=1), axes=[2]),
        g.GatherElements(x, g.ArgMax(y, axis=2), axis=2),
        g.GatherElements(x, g.input(dtype=np.int64, values=[[[0, -1, 2], [4, 1, -3]]]), axis=1),
        g.Pad(g.Concat(x, g.Neg(column), axis=2), [0, 1, 2, 0, 0, 3], np.float32(7)),
        g.Gemm(long, g.weights(64, 333), g.weights(64), transB=1, alpha=0.1, beta=2.0),
        g.Gemm(g.Transpose(long), g.weights(333, 3), transA=1, alpha=0.1),
        g.LayerNormalization(x, g.weights(9), g.weights(9)),
        g.BatchNormalization(x, g.weights(5), g.weights(5), g.weights(5), np.abs(g.weights(5))),
    ]
    g.check(outputs)


def test_an_old_opset_keeps_its_attributes_and_meanings():
    g = Graph()
    x = g.input(1, 4, 6)
    sliced = g.Slice(g.Unsqueeze(x, axes=[1]), starts=[1], ends=[3], axes=[3])
    g.check([g.Clip(x, min=-0.3, max=0.4), g.Softmax(x), sliced, *g.Split(x, results=2, axis=2, split=[1, 5])], opset=9)


def test_recurrent_layers():
    g, outputs, size = Graph(), [], 8
    for steps in (1, 3):
        x, hidden, kept = g.Transpose(g.input(1, steps, 7), perm=[1, 0, 2]), g.input(1, 1, size), g.input(1, 1, size)
        lstm, gru = (
            [g.weights(1, n * size, 7), g.weights(1, n * size, size), g.weights(1, 2 * n * size)] for n in (4, 3)
        )
        results = g.LSTM(x, *lstm, "", hidden, kept, hidden_size=size, results=3)
        results += g.GRU(x, *gru, "", hidden, hidden_size=size, linear_before_reset=1, results=2)
        results += g.GRU(x, *gru[:2], hidden_size=size, results=2)
        outputs += [g.Reshape(result, [1, -1]) for result in results]
    g.check(outputs)


def test_exponentials_are_within_two_units_in_the_last_place():
    g, tiny = Graph(), np.geomspace(1e-30, 1, 20_000)
    values = np.float32([*np.linspace(-110, 95, 200_001), *tiny, *-tiny, np.inf, -np.inf, np.nan])
    outputs = [g.Exp(x := g.input(values=[values])), g.Elu(x)]
    with np.errstate(over="ignore"):
        exact = np.exp(values, dtype=float), np.where(values > 0, values, np.expm1(values, dtype=float))
        for actual, expected in zip(NativeSession(g.model(outputs)).run(outputs, g.feed), exact, strict=True):
            np.testing.assert_array_max_ulp(actual[0, :-1], np.float32(expected[:-1]), 2)
            assert np.isnan(actual[0, -1])


def test_a_nan_on_either_side_comes_through():
    g = Graph()
    x, y = g.input(values=[[np.nan, 0, 1, 2, 3, 4]]), g.input(values=[[0, 1, 2, np.nan, 3, 4]])
    outputs = [g.Max(x, y), g.Min(x, y), g.Relu(x), g.Clip(x, np.float32(1), np.float32(2))]
    outputs += [g.ReduceMax(y), g.ReduceMin(x)]
    results = NativeSession(g.model(outputs)).run(outputs, g.feed)
    assert [np.flatnonzero(np.isnan(result)).tolist() for result in results] == [[0, 3]] * 2 + [[0]] * 4


def test_a_loop_that_swaps_its_values_and_reads_one_from_outside():
    g, body = Graph(), Graph("body.")
    first, second, top = g.input(1, 9), g.input(1, 9), g.input(values=[1.0])
    outside, backwards = g.Abs(g.Add(first, second)), np.arange(9)[::-1]
    grown = body.Add(body.Gather("a", backwards, axis=1), body.Mul(outside, body.Cast("turn", to=1)))
    going = body.Reshape(body.Less(body.ReduceMax(body.Sqrt(body.Abs(grown))), top), np.zeros(0, np.int64))
    inputs = [typed("turn", np.int64, []), typed("going", bool, []), *(typed(n, np.float32, [1, 9]) for n in "abc")]
    turn = body.proto(inputs, [going, body.Identity("b"), grown, body.Add("c", body.Neg("a"))])
    outputs = g.Loop(np.int64(7), True, first, second, second, body=turn, results=3)
    g.check(outputs, feeds=[{top: np.float32([limit])} for limit in (0, 3, 100)])


def test_a_branch_that_reads_from_outside_and_repeats_what_is_computed_after_it():
    g, taken, other = Graph(), Graph("taken."), Graph("other.")
    x, kept, flag, weights = g.input(1, 64), g.input(1, 64), g.input(1), g.weights(64, 64)
    shared = g.Elu(g.MatMul(x, g.weights(64, 64)))
    branches = {
        "then_branch": taken.proto([], [taken.MatMul(taken.Relu(shared), weights), taken.Identity(kept)]),
        "else_branch": other.proto([], [other.Identity(kept), other.Neg(x)]),
    }
    outputs = [*g.If(g.Greater(flag, np.float32(0)), results=2, **branches), g.MatMul(g.Relu(shared), weights)]
    assert library_source(g.model(outputs), [])[0].count("\nif(") == 1
    g.check(outputs, feeds=[{flag: np.float32([sign]), x: g.weights(1, 64)} for sign in (1, -1, 1)])


def test_a_loop_inside_a_branch():
    g, taken, other, body = Graph(), Graph("taken."), Graph("other."), Graph("body.")
    x, flag = g.input(1, 9), g.input(1)
    inputs = [typed("turn", np.int64, []), typed("going", bool, []), typed("a", np.float32, [1, 9])]
    turn = body.proto(inputs, [body.Identity("going"), body.Add("a", x)])
    branches = {
        "then_branch": taken.proto([], [taken.Neg(taken.Loop(np.int64(3), True, x, body=turn))]),
        "else_branch": other.proto([], [other.Identity(x)]),
    }
    g.check([g.If(g.Greater(flag, np.float32(0)), **branches)], feeds=[{flag: np.float32([sign])} for sign in (1, -1)])


def test_an_unknown_operator_is_named_unless_no_output_needs_it():
    g = Graph()
    x = g.input(1, 4)
    known, unknown = g.Neg(x), g.CumSum(x, 1)
    with pytest.raises(Uncompilable, match="CumSum"):
        NativeSession(g.model([known, unknown]))
    g.check([known])
