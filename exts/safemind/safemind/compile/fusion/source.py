"""The C++ of a trace's kernels. On a CPU each value is a vector of `LANES` robots, and on CUDA a scalar for one."""

import math
from collections import defaultdict
from functools import partial
from itertools import count

from safemind.common.tracing import FusionError
from safemind.compile.fusion.scalars import FORMS, FUNCTIONS, Node
from safemind.compile.fusion.schedule import schedule
from safemind.compile.fusion.tracer import Block, Tracer

LANES = 16
_PART = 400
"""Statements in one function on a CPU. The compiler's time grows with the square of a function's length."""

# `table` holds what torch sees, a row for each robot; on CUDA it is stored by columns, so that threads coalesce.
# `kept` holds what one kernel leaves for a later one, a row for each group.
_PRELUDE = """
float* row = (float*)((char*)table.data + (size_t)group * LANES * table.strides[0]);
#ifdef __CUDA_ARCH__
typedef float F;
typedef double D;
const size_t step = table.strides[1] / sizeof(float);
float* own = (float*)((char*)kept.data + (size_t)group * kept.strides[0]);
#define IN(c) row[(c) * step]
#define OUT(c) row[(c) * step]
#define KEPT(c) own[(c) * step]
#define CAST(T, x) T(x)
#define EACH(name, x) wp::name(x)
#define PART(...) __VA_ARGS__
#define ON_CPU(...)
#else
typedef float F __attribute__((ext_vector_type(LANES)));
typedef double D __attribute__((ext_vector_type(LANES)));
const size_t step = table.strides[0] / sizeof(float);
F* own = (F*)((char*)kept.data + (size_t)group * kept.strides[0]);
#define IN(c) in[(c) - {first_in}]
#define OUT(c) out[(c) - {first_out}]
#define KEPT(c) own[c]
#define CAST(T, x) __builtin_convertvector(x, T)
#define EACH(name, x) Lanes::name(x)
#define PART(...) [&]() __attribute__((noinline)) {{ __VA_ARGS__ }}();
#define ON_CPU(...) __VA_ARGS__
#define ONE(T, name) static __attribute__((noinline)) T name(T x) {{ \\
    for (int i = 0; i < LANES; i++) x[i] = wp::name(x[i]); return x; }}
struct Lanes {{ {functions} }};
F in[{inputs}], out[{outputs}];
for (int c = 0; c < {inputs}; c++) {{ {gather} }}
#endif
"""
_CHOOSE_LANES = f"#ifdef __CUDA_ARCH__\n#define LANES 1\n#else\n#define LANES {LANES}\n#endif"
_ENDING = "#ifndef __CUDA_ARCH__\nfor (int c = 0; c < {outputs}; c++) {{ {scatter} }}\n#endif\n"


def sources(trace: Tracer) -> tuple[list[str], int]:
    """Each stage's code, and how many values are kept between them. A value is computed in the first that can."""
    nodes, kept, bodies = trace.program.nodes, dict[int, int](), []
    places = [defaultdict[int, list[str]](list) for _ in trace.stages]

    def earlier(index: int, number: int) -> bool:
        return nodes[index].stage < number and nodes[index].operation != "constant"

    def operands(number: int, index: int) -> list[int]:
        """Constants take no register, so they are no part of the order."""
        own = () if earlier(index, number) else nodes[index].operands
        return [operand for operand in own if nodes[operand].operation != "constant"]

    for number, stage in reversed(list(enumerate(trace.stages))):
        for column, index in stage.stores.items():
            places[number][index].append(f"OUT({column})")
        order = schedule(places[number], partial(operands, number))
        values = {index: _expression(nodes[index]) for index in order}
        for index in order:
            if earlier(index, number):
                if nodes[index].double:
                    raise FusionError("A float64 value is used on both sides of outside_kernel.")
                if index not in kept:
                    kept[index] = len(kept)
                    places[nodes[index].stage][index].append(f"KEPT({kept[index]})")
                values[index] = f"KEPT({kept[index]})"
        reads = {index: () if earlier(index, number) else nodes[index].operands for index in order}
        lines = _in_parts(nodes, values, reads, places[number])
        bodies.append(_framed("\n".join(lines), stage.inputs, stage.arguments))
    return bodies[::-1], max(1, len(kept))


def _in_parts(
    nodes: list[Node], values: dict[int, str], reads: dict[int, tuple[int, ...]], stores: dict[int, list[str]]
) -> list[str]:
    """The statements of `values`, in order. What a later part reads waits in a slot, which is then used again.

    On CUDA the parts are one scope, with no slots.
    """
    order, slots, seen = list(values), dict[int, str](), set[int]()
    last_part = {operand: place // _PART for place, index in enumerate(order) for operand in reads[index]}
    free, counts, parts = {"F": list[str](), "D": list[str]()}, {"F": count(), "D": count()}, []
    for part, start in enumerate(range(0, len(order), _PART)):
        lines, defined = [], set[int]()
        for index in order[start : start + _PART]:
            for each in (*reads[index], index):
                if each not in defined:
                    value = slots.get(each) or values.get(each) or _expression(nodes[each])
                    line = f"const {_type(nodes[each])} v{each} = {value};"
                    lines.append(f"ON_CPU({line})" if each in seen else line)
                    defined.add(each)
            lines += [f"{place} = CAST(F, v{index});" for place in stores.get(index, ())]
            if reads[index] and last_part.get(index, part) > part:
                kind = _type(nodes[index])
                slots[index] = free[kind].pop() if free[kind] else f"slots{kind}[{next(counts[kind])}]"
                lines.append(f"ON_CPU({slots[index]} = v{index};)")
        seen |= defined
        for index in [index for index in slots if last_part[index] == part]:
            free[_type(nodes[index])].append(slots.pop(index))
        parts.append("PART(\n" + "\n".join(lines) + "\n)")
    return [f"ON_CPU({kind} slots{kind}[{next(used) + 1}];)" for kind, used in counts.items()] + parts


def _framed(body: str, inputs: list[Block], outputs: list[Block]) -> str:
    first_in, first_out = inputs[0].start, outputs[0].start
    fields = {
        "first_in": first_in,
        "first_out": first_out,
        "inputs": inputs[-1].columns.stop - first_in,
        "outputs": outputs[-1].columns.stop - first_out,
        "functions": " ".join(f"ONE({kind}, {name})" for kind in "FD" for name in FUNCTIONS),
        "gather": "in[c] = F{" + ", ".join(f"row[{lane} * step + {first_in} + c]" for lane in range(LANES)) + "};",
        "scatter": " ".join(f"row[{lane} * step + {first_out} + c] = out[c][{lane}];" for lane in range(LANES)),
    }
    return "\n".join([_CHOOSE_LANES, _PRELUDE.format(**fields), body, _ENDING.format(**fields)])


def _type(node: Node) -> str:
    return "D" if node.double else "F"


def _expression(node: Node) -> str:
    if node.operation == "input":
        return f"IN({node.value})"
    if node.operation == "constant":
        text = repr(node.value) if math.isfinite(node.value) else str(node.value).replace("inf", "INFINITY").upper()
        return f"({'double' if node.double else 'float'}){text}"
    return FORMS[node.operation].format(*(f"v{operand}" for operand in node.operands), T=_type(node))
