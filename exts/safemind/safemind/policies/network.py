"""Reads ONNX files, and runs someone else's network on a batch, whatever its ports are called and shaped."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from safemind.common.errors import BundleError, UserError
from safemind.policies.policy_file import PolicyFile

MAX_GRAPH_BYTES = 1 << 28
_FLOAT32_ONLY_FUSIONS = ["MatmulTransposeFusion", "MatMulScaleFusion"]
"""onnxruntime 1.23, the last for Python 3.10, applies these to float64 too and then has no kernel for the result."""
_CLASHING_FUSIONS = ["GatherSliceToSplitFusion"]
"""It gives its nodes the same names inside and outside an `If`."""


def open_session(
    graph: bytes, owner: str, batch: int | None = None, to_run: bool = True
) -> onnxruntime.InferenceSession:
    """One thread: a control loop wants steady latency, and evaluation has a process for each core.

    A session for one `batch` size alone runs faster. `owner` says whose file it is, should it not load. One that
    is not `to_run` only describes the graph, and opens six times as fast.
    """
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    if not to_run:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    if batch:
        options.add_free_dimension_override_by_name("batch", batch)
    try:
        return onnxruntime.InferenceSession(
            graph, options, ["CPUExecutionProvider"], disabled_optimizers=_FLOAT32_ONLY_FUSIONS + _CLASHING_FUSIONS
        )
    except Exception as error:  # onnxruntime's errors share no narrower class
        raise BundleError(f"{owner} cannot be loaded: {error}") from error


def is_torchscript(path: Path) -> bool:
    """By the names in its archive, so that none of it runs."""
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith("/constants.pkl") for name in archive.namelist())
    except (zipfile.BadZipFile, OSError):
        return False


def check_size(path: Path) -> None:
    if path.stat().st_size > MAX_GRAPH_BYTES:
        raise BundleError(f"{path} is larger than the limit of {MAX_GRAPH_BYTES:,} bytes.")


def read_network(path: Path) -> bytes:
    """An ONNX file, with any weights that lie in files beside it put in, in float32 and free of chance."""
    if not path.is_file():
        raise BundleError(f"There is no ONNX file at {path}.")
    check_size(path)
    if is_torchscript(path):
        raise BundleError(f"{path} is TorchScript, not ONNX. Convert it with `safemind import`.")
    graph = path.read_bytes()
    if graph.startswith(b"version https://git-lfs"):
        raise BundleError(f"{path} is only a Git LFS pointer. Fetch the network with `git lfs pull`.")
    import onnx

    from safemind.policies.rewrites import rewrite

    try:
        model = onnx.load_from_string(graph)
        entries = [entry for weights in model.graph.initializer for entry in weights.external_data]
        files = {path.parent / entry.value for entry in entries if entry.key == "location"}
        if sum(file.stat().st_size for file in files) > MAX_GRAPH_BYTES:
            raise UserError(f"they are larger than the limit of {MAX_GRAPH_BYTES:,} bytes.")
        onnx.load_external_data_for_model(model, str(path.parent))
    except Exception as error:  # protobuf's and onnx's errors share no narrower class
        raise BundleError(f"{path} cannot be loaded{' with its weights' * (b'location' in graph)}: {error}") from error
    as_read = model.SerializeToString()
    rewrite(model, path)
    rewritten = model.SerializeToString()
    return rewritten if files or rewritten != as_read else graph


def fixed_size(port: Any) -> int | None:
    """How many numbers an input takes for one robot, unless its shape leaves that open."""
    shape = port.shape[1:] if len(port.shape) > 1 else port.shape
    return math.prod(shape) if shape and all(isinstance(side, int) for side in shape) else None


def paired_states(session: onnxruntime.InferenceSession) -> dict[str, str]:
    """Each input NAME_in that has an output NAME_out, as rsl_rl and Isaac Lab name an LSTM's or a GRU's state."""
    outputs = {port.name for port in session.get_outputs()}
    inputs = [port.name for port in session.get_inputs()[1:] if port.name.endswith("_in")]
    return {name: output for name in inputs if (output := name.removesuffix("_in") + "_out") in outputs}


class Network:
    """Its recurrent state, if any, is one row of `state_size` numbers for each robot, and starts at zero.

    `shapes` holds the observations' inputs and then the state's, and `outputs` the action and then the next state.
    """

    def __init__(
        self, session: onnxruntime.InferenceSession, wiring: PolicyFile, source: str = "its policy file describes"
    ) -> None:
        """`source` says where the number of observations came from, should it be wrong."""
        self._session, self._file, self._source = session, wiring.onnx, source
        ports = {port.name: port for port in session.get_inputs()}
        outputs = [port.name for port in session.get_outputs()]
        state = wiring.state or paired_states(session)
        self.outputs = [wiring.output or next((name for name in outputs if name not in state.values()), outputs[0])]
        self.outputs += state.values()
        self._require("output", self.outputs, outputs)
        self._require("input", [*state, *(each.name for each in wiring.inputs if each.name)], list(ports))
        observed = [name for name in ports if name not in state]
        names = [each.name for each in wiring.inputs if each.name] or observed[:1]
        if sorted(names) != sorted(observed) or any(port.type != "tensor(float)" for port in ports.values()):
            found = ", ".join(f"{port.name} {port.type} {port.shape}" for port in ports.values())
            raise UserError(
                f"{self._file} takes {found}. Each must be float32, and where there are several the policy file must "
                "describe each under `inputs` or `state`."
            )
        sizes = [each.size for each in wiring.inputs]
        self.shapes = {name: self._row_shape(ports[name], size) for name, size in zip(names, sizes, strict=True)}
        self.shapes |= {name: [side if isinstance(side, int) else 1 for side in ports[name].shape] for name in state}
        state_sizes = [math.prod(self.shapes[name]) for name in state]
        self.state_size, self._state_ends = sum(state_sizes), np.cumsum(state_sizes)[:-1]
        self._takes_batches = not state and all(_has_open_batch(ports[name]) for name in names)
        self._try(sizes, 12 + wiring.cadence)

    def __call__(self, observations: Sequence[np.ndarray], state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The actions and the next state."""
        count = len(state)
        values = [*observations, *(np.split(state, self._state_ends, axis=1) if self.state_size else ())]
        ports = list(zip(self.shapes.items(), values, strict=True))
        if self._takes_batches:
            feeds = [{name: value.reshape(count, *shape[1:]) for (name, shape), value in ports}]
        else:
            feeds = [{name: value[row].reshape(shape) for (name, shape), value in ports} for row in range(count)]
        results = zip(*(self._session.run(self.outputs, feed) for feed in feeds), strict=True)
        actions, *states = (np.concatenate(result).reshape(count, -1) for result in results)
        return actions, np.concatenate(states, axis=1) if states else state

    def _require(self, kind: str, names: Sequence[str], present: Sequence[str]) -> None:
        for name in names:
            if name not in present:
                raise UserError(f"{self._file} has no {kind} named {name!r}. Choose from: {', '.join(present)}.")

    def _row_shape(self, port: Any, size: int) -> list[int]:
        taken = fixed_size(port)
        if taken not in (None, size):
            raise UserError(
                f"{self._file} takes {taken} observations, and {self._source} {size}, at input {port.name}."
            )
        return [size] if len(port.shape) == 1 else [1, *(s if isinstance(s, int) else -1 for s in port.shape[1:])]

    def _try(self, sizes: list[int], wanted: int) -> None:
        try:
            zeros = [np.zeros((1, size), np.float32) for size in sizes]
            actions, state = self(zeros, np.zeros((1, self.state_size), np.float32))
        except Exception as error:  # onnxruntime's errors share no narrower class
            raise UserError(f"{self._file} cannot be run on {sum(sizes)} observations: {error}") from error
        if actions.shape[1] != wanted:
            others = ", ".join(port.name for port in self._session.get_outputs() if port.name not in self.outputs)
            raise UserError(
                f"{self._file} gives {actions.shape[1]} actions, not one for each of the twelve joints"
                + (" and a cadence." if wanted > 12 else ".")
                + (f" Set `output` to one of: {others}." if others else "")
            )
        if state.shape[1] != self.state_size:
            raise UserError(f"{self._file} takes a state of {self.state_size} numbers, and gives {state.shape[1]}.")


def _has_open_batch(port: Any) -> bool:
    return len(port.shape) > 1 and not isinstance(port.shape[0], int)
