"""Traces modules to ONNX."""

import io
import json
import warnings
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from safemind.dynamics import State
from safemind.filter import SafetyFilter
from safemind.runtime.bundle import FILTER_OUTPUTS

OPSET = 17


class FilterGraph(nn.Module):
    """The filter with flat tensors in and out."""

    def __init__(self, safety_filter: SafetyFilter) -> None:
        super().__init__()
        self.filter = safety_filter

    def forward(self, state: Tensor, targets: Tensor, memory: Tensor, settings: Tensor) -> tuple[Tensor, ...]:
        output = self.filter(State.unpack(state), targets, memory, settings)
        return tuple(getattr(output, name) for name in FILTER_OUTPUTS.values())


def to_onnx(module: nn.Module, inputs: dict[str, Tensor], outputs: list[str], metadata: dict[str, Any]) -> bytes:
    """Every input and output but `settings` gets a free batch axis. `metadata` travels inside the file."""
    buffer = io.BytesIO()
    # The TorchScript exporter is the one that turns the solver's data-dependent loop into a standard ONNX Loop.
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module.eval(),
            tuple(inputs.values()),
            buffer,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=outputs,
            dynamic_axes={name: {0: "batch"} for name in (*inputs, *outputs) if name != "settings"},
            opset_version=OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(buffer.getvalue())
    onnx.helper.set_model_props(model, {"safemind": json.dumps(metadata)})
    onnx.checker.check_model(model)
    return model.SerializeToString()
