"""A bundle's filter and policy as C."""

from collections.abc import Callable, Sequence

import numpy as np
import onnx

from safemind.common.errors import UserError
from safemind.compile.native.emit import Code, emit
from safemind.compile.native.program import Program
from safemind.compile.native.translate import translate
from safemind.export.c.wiring import wired_program
from safemind.runtime.bundle import FILTER_FILE, POLICY_FILE, POLICY_OUTPUTS, Bundle
from safemind.runtime.foreign import ForeignBundle
from safemind.runtime.runners import CHECKS_GRAPH

MAX_GRAPH_BYTES = 1 << 25
"""A weight takes four times its size as text, and far more in a compiler."""
_FILTER_INPUTS = ("state", "goal", "targets", "memory", "settings", "enforced", "torque", "temperature")
_FILTER_OUTPUTS = (
    *("safe_targets", "next_memory", "status", "recovering"),
    *("margins", "binding", "alpha", "kappa", "variance", "joint_margins"),
)
_POLICY_INPUTS = ("state", "command", "memory", "limits")
_NEWER_INPUTS = {"goal": 4, "torque": 12, "temperature": 12}
"""The C fills these in for every filter, though an older one ignores them."""


def graph_code(bundle: Bundle) -> tuple[Code, Code, Code]:
    """That of the input checks, the filter and any policy. Raises `UserError` for what cannot be translated."""
    checks = emit(translate(onnx.load(CHECKS_GRAPH)), "safemind_checks")
    policy = _code(bundle, POLICY_FILE, _policy) if bundle.manifest["policy"] else Code("", "")
    return checks, _code(bundle, FILTER_FILE, _filter), policy


def _code(bundle: Bundle, file: str, make: Callable[[Bundle, onnx.ModelProto], Program]) -> Code:
    name = file.removesuffix(".onnx")
    advice = " Export the shield alone, with --shield, and run the policy yourself." * (file == POLICY_FILE)
    if len(bundle.graphs[file]) > MAX_GRAPH_BYTES:
        raise UserError(f"The {name} is larger than the limit of {MAX_GRAPH_BYTES:,} bytes for C.{advice}")
    try:
        return emit(make(bundle, onnx.load_from_string(bundle.graphs[file])), f"safemind_{name}")
    except NotImplementedError as error:
        raise UserError(f"The {name} cannot be exported, as there is no C for the operator {error}.{advice}") from error


def _filter(bundle: Bundle, model: onnx.ModelProto) -> Program:
    program = _with_ports(model, _FILTER_INPUTS, _FILTER_OUTPUTS)
    for name, size in _NEWER_INPUTS.items():
        if name not in program.inputs:
            program.input(name, [size], np.dtype(np.float32))
    return program


def _policy(bundle: Bundle, model: onnx.ModelProto) -> Program:
    if isinstance(bundle, ForeignBundle) and bundle.wiring:
        return wired_program(bundle.wiring, model, bundle.session(POLICY_FILE))
    return _with_ports(model, _POLICY_INPUTS, POLICY_OUTPUTS)


def _with_ports(model: onnx.ModelProto, inputs: Sequence[str], outputs: Sequence[str]) -> Program:
    program = translate(model)
    if unknown := sorted(program.inputs.keys() - inputs):
        raise UserError(f"The C library has nothing to give the graph's input {', '.join(unknown)}. Upgrade SafeMind.")
    for name in program.outputs.keys() - outputs:
        program.outputs.pop(name).array.is_port = False
    return program
