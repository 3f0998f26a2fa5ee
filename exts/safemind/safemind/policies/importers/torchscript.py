"""Converts TorchScript to ONNX. TorchScript is a program, and loading it runs it."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from safemind.common.errors import UserError
from safemind.policies.network import check_size, open_session
from safemind.policies.terms import Input

_OPSET = 17
_COMPARED_STEPS = 8
_TOLERANCE = 1e-3
"""Between the two forms' outputs, absolute and relative."""


class TorchScript:
    """An exported LSTM or GRU keeps its state in buffers. They become inputs NAME_in and outputs NAME_out."""

    def __init__(self, path: Path) -> None:
        check_size(path)
        self._path = path
        self._module = self._load()
        self.metadata: dict[str, str] = {}

    def _load(self) -> torch.jit.ScriptModule:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                return torch.jit.load(self._path, map_location="cpu").eval().float()
        except RuntimeError as error:
            raise UserError(f"{self._path} is TorchScript that this torch cannot load: {_last_line(error)}") from error

    def takes(self, size: int) -> bool:
        return self._failure([(1, size)]) is None

    def _failure(self, shapes: Sequence[tuple[int, ...]]) -> str | None:
        try:
            with torch.no_grad():
                self._load()(*map(torch.zeros, shapes))
        except (RuntimeError, torch.jit.Error, AttributeError) as error:
            return _last_line(error)
        return None

    def to_onnx(self, inputs: Sequence[Input]) -> bytes:
        """For `inputs` in the order of its arguments. The result is checked against the original."""
        shapes, names = self._shapes(inputs), [each.name or "obs" for each in inputs]
        state = self._changing_buffers(shapes)
        buffers = dict(self._module.named_buffers())
        examples = [*map(torch.zeros, shapes), *(torch.zeros_like(buffers[name]) for name in state)]
        others = len(_flat(self._load()(*examples[: len(shapes)]))) - 1
        outputs = ["actions", *(f"output_{index + 1}" for index in range(others))]
        file = io.BytesIO()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                torch.onnx.export(
                    _with_state_as_arguments(self._module, state, len(shapes)) if state else self._module,
                    tuple(examples),
                    file,  # type: ignore[arg-type]
                    input_names=[*names, *(f"{name}_in" for name in state)],
                    output_names=[*outputs, *(f"{name}_out" for name in state)],
                    opset_version=_OPSET,
                    dynamo=False,  # the newer exporter does not read TorchScript
                )
        except RuntimeError as error:
            raise UserError(f"{self._path} cannot be converted to ONNX: {_last_line(error)}") from error
        self._compare(file.getvalue(), dict(zip(names, shapes, strict=True)), state)
        return file.getvalue()

    def _shapes(self, inputs: Sequence[Input]) -> list[tuple[int, ...]]:
        """A history is flat, or else has an axis of its own."""
        flat: list[tuple[int, ...]] = [(1, each.size) for each in inputs]
        stacked: list[tuple[int, ...]] = [
            (1, len(each.terms[0].ages), each.frame_size) if each.depth else (1, each.size) for each in inputs
        ]
        if (failure := self._failure(flat)) is None:
            return flat
        if not any(each.by_term for each in inputs) and self._failure(stacked) is None:
            return stacked
        sizes = " and ".join(str(each.size) for each in inputs)
        raise UserError(f"{self._path} does not take the {sizes} observations that are described: {failure}")

    def _changing_buffers(self, shapes: Sequence[tuple[int, ...]]) -> list[str]:
        stepped, before = self._load(), dict(self._module.named_buffers())
        with torch.no_grad():
            stepped(*map(torch.ones, shapes))
        return [name for name, value in stepped.named_buffers() if not value.equal(before[name])]

    def _compare(self, graph: bytes, shapes: dict[str, tuple[int, ...]], state: list[str]) -> None:
        session, original, random = (
            open_session(graph, f"{self._path}, as ONNX,"),
            self._load(),
            np.random.default_rng(0),
        )
        feed = {f"{name}_in": dict(original.named_buffers())[name].zero_().numpy().copy() for name in state}
        taken = {port.name for port in session.get_inputs()}
        for _ in range(_COMPARED_STEPS):
            observations = {name: random.normal(0, 0.5, shape).astype(np.float32) for name, shape in shapes.items()}
            with torch.no_grad():
                expected = _flat(original(*map(torch.from_numpy, observations.values())))[0].numpy()
            actions, *later = session.run(
                ["actions", *(f"{name}_out" for name in state)],
                {name: value for name, value in (observations | feed).items() if name in taken},
            )
            feed = dict(zip(feed, later, strict=True))
            if actions.shape != expected.shape or not np.allclose(actions, expected, _TOLERANCE, _TOLERANCE):
                raise UserError(
                    f"{self._path} acts differently as ONNX. It may draw random numbers, or keep state outside its "
                    "buffers. Export it to ONNX from its own code."
                )


def _with_state_as_arguments(module: torch.jit.ScriptModule, state: list[str], count: int) -> torch.jit.ScriptModule:
    """Its forward is compiled from text, since TorchScript has no variable number of arguments."""
    if not all(part.isidentifier() for name in state for part in name.split(".")):
        raise UserError(f"The recurrent state {', '.join(state):.200} cannot be converted. Export it to ONNX yourself.")
    observations, states = [f"x{index}" for index in range(count)], [f"s{index}" for index in range(len(state))]
    lines = [
        f"def forward(self, {', '.join(observations + states)}):",
        *(f"    self.policy.{name} = {value}.clone()" for name, value in zip(state, states, strict=True)),
        f"    result = self.policy({', '.join(observations)})",
        f"    return result, {', '.join(f'self.policy.{name}' for name in state)}",
    ]
    holder = torch.nn.Module()
    holder.policy = module
    scripted = torch.jit.script(holder)
    scripted.define("\n".join(lines) + "\n")
    return scripted


def _flat(result: object) -> list[torch.Tensor]:
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list | tuple):
        return [tensor for item in result for tensor in _flat(item)]
    return [result] if isinstance(result, torch.Tensor) else []


def _last_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[-1][:300]
