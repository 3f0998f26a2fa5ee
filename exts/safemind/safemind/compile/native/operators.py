"""ONNX operators whose inputs are not all constant, as C loops."""

from typing import Any

import numpy as np

from safemind.compile.native.source import Source, Value, View

_GREATER, _LESS = "({1}>{2}||{1}!={1})?{1}:{2}", "({1}<{2}||{1}!={1})?{1}:{2}"
_ELEMENTWISE = {
    **{name: f"{{1}}{sign}{{2}}" for name, sign in [("Add", "+"), ("Sub", "-"), ("Mul", "*"), ("Div", "/")]},
    **{name: f"{name.lower()}({{1}})" for name in ("Sqrt", "Log", "Exp", "Sin", "Cos", "Tan", "Atan", "Tanh", "Erf")},
    **{name: f"{name.lower()}({{1}})" for name in ("Ceil", "Floor")},
    "Pow": "pow({1},{2})",
    "Abs": "{1}<0?-{1}:{1}",
    "Neg": "-({1})",
    "Sign": "({1}>0)-({1}<0)",
    "Reciprocal": "1/{1}",
    "Relu": "{1}<0?0:{1}",
    "Elu": "{1}>0?{1}:expm1({1})",
    "Sigmoid": "1/(1+exp(-{1}))",
    "Max": _GREATER,
    "Min": _LESS,
    "Where": "{1}?{2}:{3}",
}
_TESTS = {
    "Greater": ">",
    "Less": "<",
    "Equal": "==",
    "GreaterOrEqual": ">=",
    "LessOrEqual": "<=",
    "And": "&",
    "Or": "|",
}
_REDUCTIONS = {"ReduceSum": "{1}+{2}", "ReduceMean": "{1}+{2}", "ReduceMax": _GREATER, "ReduceMin": _LESS}
_BOOL, _INT = np.dtype(bool), np.dtype(np.int64)


def elementwise(source: Source, form: str, dtype: np.dtype, *inputs: Value) -> View:
    result = source.new(np.broadcast_shapes(*(value.shape for value in inputs)), dtype)
    source.loop("{0}=" + form, result, *inputs)
    return result


def compute(source: Source, operator: str, inputs: list[Any], options: dict[str, Any]) -> View:
    """Raises `NotImplementedError` for an operator that it does not know."""
    first = inputs[0]
    if operator in _ELEMENTWISE and options.get("alpha", 1) == 1 and len(inputs) <= 2 + (operator == "Where"):
        return elementwise(source, _ELEMENTWISE[operator], inputs[operator == "Where"].dtype, *inputs)
    if operator in _TESTS or operator == "Not":
        return elementwise(source, "!{1}" if operator == "Not" else f"{{1}}{_TESTS[operator]}{{2}}", _BOOL, *inputs)
    if operator == "Clip":
        for form, bound in zip((_GREATER, _LESS), inputs[1:], strict=False):
            first = first if bound is None else elementwise(source, form, first.dtype, first, bound)
        return first
    if operator in _REDUCTIONS:
        axes = options.get("axes") or (inputs[1].tolist() if len(inputs) > 1 else range(len(first.shape)))
        return _reduce(source, operator, first, tuple(axes), options.get("keepdims", 1))
    if operator in ("ReduceLogSumExp", "Softmax"):
        axes = tuple(options.get("axes") or [options.get("axis", -1)])
        top = _reduce(source, "ReduceMax", first, axes, True)
        weights = elementwise(source, "exp({1}-{2})", first.dtype, first, top)
        total = _reduce(source, "ReduceSum", weights, axes, True)
        if operator == "Softmax":
            return elementwise(source, "{1}/{2}", first.dtype, weights, total)
        result = elementwise(source, "log({1})+{2}", first.dtype, total, top)
        return result if options.get("keepdims", 1) else result.at(result.places.squeeze(axes))
    if operator in ("ArgMax", "ArgMin") and not options.get("select_last_index"):
        return _place_of(source, ">" if operator == "ArgMax" else "<", first, options.get("axis", 0), options)
    if operator == "MatMul":
        return _product(source, *inputs)
    if operator == "Gemm" and (options.get("alpha", 1), options.get("beta", 1), options.get("transA", 0)) == (1, 1, 0):
        matrix = np.ascontiguousarray(inputs[1].T) if options.get("transB") else inputs[1]
        return elementwise(source, "{1}+{2}", first.dtype, _product(source, first, matrix), inputs[2])
    if operator == "Concat":
        return _join(source, inputs, options["axis"])
    if operator == "Pad" and options.get("mode", b"constant") == b"constant" and inputs[1].min() >= 0:
        before, after = inputs[1].reshape(2, -1)
        result = source.new(before + first.shape + after, first.dtype)
        source.loop(
            "{0}={1}", result, inputs[2] if len(inputs) > 2 and inputs[2] is not None else np.zeros((), first.dtype)
        )
        source.loop("{0}={1}", result.at(result.places[tuple(map(slice, before, before + first.shape))]), first)
        return result
    if operator == "GatherElements":
        axis, values, places = options.get("axis", 0), source.view(first), source.view(inputs[1])
        result = source.new(places.shape, first.dtype)
        if np.broadcast_shapes(places.shape, values.shape) == values.shape and places.shape[axis] == 1:
            source.loop("if({1}=={2}){0}={3}", result, places, _counting(values.shape, axis), values)
            return result
    raise NotImplementedError(operator)


def _counting(shape: tuple[int, ...], axis: int) -> np.ndarray:
    return np.arange(shape[axis]).reshape([-1 if other == axis % len(shape) else 1 for other in range(len(shape))])


def _reduce(source: Source, operator: str, value: View, axes: tuple[int, ...], keep: bool) -> View:
    result = source.new(value.places.sum(axes, keepdims=True).shape, value.dtype)
    start = {"ReduceMax": -np.inf, "ReduceMin": np.inf}.get(operator, 0)
    source.loop("{0}={1}", result, np.array(start, value.dtype))
    source.loop("{0}=" + _REDUCTIONS[operator], result, result, value)
    if operator == "ReduceMean":
        source.loop(f"{{0}}/={value.places.size // result.places.size}", result)
    return result if keep else result.at(result.places.squeeze(axes))


def _place_of(source: Source, better: str, value: View, axis: int, options: dict[str, Any]) -> View:
    best = source.copy(value.at(np.take(value.places, [0], axis)))
    place = source.copy(np.zeros(best.shape, _INT))
    source.loop(
        f"if({{2}}{better}{{1}}){{{{{{1}}={{2}};{{0}}={{3}};}}}}", place, best, value, _counting(value.shape, axis)
    )
    return place if options.get("keepdims", 1) else place.at(place.places.squeeze(axis))


def _product(source: Source, left: Value, right: Value) -> View:
    a, b = source.view(left), source.view(right)
    shape = np.matmul(np.empty(a.shape, bool), np.empty(b.shape, bool)).shape
    rows, columns = np.atleast_2d(a.places), b.places.reshape(-1, 1) if b.places.ndim == 1 else b.places
    full = np.broadcast_shapes((*rows.shape[:-1], 1), (*columns.shape[:-2], 1, columns.shape[-1]))
    result = source.copy(np.zeros(full, a.dtype))
    indices = [result.places[..., None, :], rows[..., None], columns[..., None, :, :]]
    if full[-1] == 1:  # the innermost loop must not be the sum, which the compiler may not reorder
        indices = [index.swapaxes(-3, -2) for index in indices]
    source.loop("{0}+={1}*{2}", *(view.at(index) for view, index in zip((result, a, b), indices, strict=True)))
    return result.at(result.places.reshape(shape))


def _join(source: Source, parts: list[Value], axis: int) -> View:
    shape = np.concatenate([np.empty(part.shape, bool) for part in parts], axis).shape
    result, ends = source.new(shape, parts[0].dtype), np.cumsum([part.shape[axis] for part in parts])
    for part, index in zip(parts, np.split(result.places, ends[:-1], axis), strict=True):
        source.loop("{0}={1}", result.at(index), part)
    return result
