"""Traces modules to ONNX."""

import io
import json
import warnings
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from safemind.command_filter.constraints import COLUMNS, GRAPH_SIZE
from safemind.command_filter.encoder import SemanticEncoder
from safemind.command_filter.pairs import generate_pairs
from safemind.command_filter.qp import CommandOutput, CommandQP
from safemind.common.tracing import BRANCH
from safemind.compile.native.translate import needed_nodes
from safemind.control.shield import TorchShield
from safemind.model import State
from safemind.runtime.bundle import COMMAND_FILE, ENCODER_FILE, FILTER_OUTPUTS

OPSET = 17


class FilterGraph(nn.Module):
    """The shield with flat tensors in and out."""

    def __init__(self, shield: TorchShield) -> None:
        super().__init__()
        self.shield = shield

    def forward(
        self,
        state: Tensor,
        goal: Tensor,
        targets: Tensor,
        memory: Tensor,
        settings: Tensor,
        enforced: Tensor,
        torque: Tensor,
        temperature: Tensor,
    ) -> tuple[Tensor, ...]:
        output = self.shield(State.unpack(state), goal, targets, memory, settings, enforced, torque, temperature)
        values = output.filtered._asdict() | output._asdict()
        return tuple(values[name] for name in FILTER_OUTPUTS.values())


def semantic_examples(count: int) -> dict[str, dict[str, Tensor]]:
    """Random inputs for the two graphs, by file."""
    random = np.random.default_rng(0)
    pairs, constraints = (
        generate_pairs(count * GRAPH_SIZE, random),
        random.uniform(-1, 1, (count, GRAPH_SIZE, len(COLUMNS))),
    )
    constraints[..., COLUMNS.index("gap")] += 2
    constraints[..., -3:] = constraints[..., -3:].clip(min=0)
    problem = {
        "reference": torch.tensor(random.uniform(-1, 1, (count, 3))).float(),
        "constraints": torch.tensor(constraints).float(),
    }
    problem |= {"gains": pairs.gains.reshape(count, GRAPH_SIZE, 3), "tracking_error": torch.full((count, 1), 0.1)}
    return {ENCODER_FILE: {"features": pairs.features, "text": pairs.text}, COMMAND_FILE: problem}


def semantic_graphs(encoder: SemanticEncoder) -> dict[str, bytes]:
    examples = semantic_examples(2)
    return {
        ENCODER_FILE: to_onnx(encoder, examples[ENCODER_FILE], ["gains"], {}),
        COMMAND_FILE: to_onnx(CommandQP(), examples[COMMAND_FILE], list(CommandOutput._fields), {}),
    }


def to_onnx(module: nn.Module, inputs: dict[str, Tensor], outputs: list[str], metadata: dict[str, Any]) -> bytes:
    """All but `settings` and `enforced` get a free batch axis. `metadata` travels inside the file."""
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
            dynamic_axes={name: {0: "batch"} for name in (*inputs, *outputs) if name not in ("settings", "enforced")},
            opset_version=OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(buffer.getvalue())
    _make_branches(model)
    for index, (name, example) in enumerate(inputs.items()):
        if name not in [port.name for port in model.graph.input]:  # torch drops one that nothing reads
            port = onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", *example.shape[1:]])
            model.graph.input.insert(index, port)
    onnx.helper.set_model_props(model, {"safemind": json.dumps(metadata)})
    onnx.checker.check_model(model)
    return model.SerializeToString()


def _make_branches(model: onnx.ModelProto) -> None:
    """Turns each mark of `skippable` into an `If`, which takes in the nodes that nothing else needs."""
    graph, outputs = model.graph, [port.name for port in model.graph.output]
    while mark := next((node for node in graph.node if node.op_type == BRANCH), None):
        condition, *sides = mark.input
        results, otherwise = sides[: len(mark.output)], sides[len(mark.output) :]
        mark.input[:] = [condition, *otherwise]
        kept = needed_nodes(graph, outputs)
        made = {name for node in kept for name in node.output}
        work = [node for node in needed_nodes(graph, results) if node.output[0] not in made]
        branches = {"then_branch": _body(work, results), "else_branch": _body([], otherwise)}
        mark.CopyFrom(onnx.helper.make_node("If", [condition], mark.output, mark.name, **branches))
        del graph.node[:]
        graph.node.extend(kept)
    del model.opset_import[1:], graph.value_info[:]  # the marks' shapes, which hold the example's batch size


def _body(nodes: list[onnx.NodeProto], results: list[str]) -> onnx.GraphProto:
    copies = [onnx.helper.make_node("Identity", [name], [f"{name}_{k}_branch"]) for k, name in enumerate(results)]
    ports = [onnx.helper.make_empty_tensor_value_info(copy.output[0]) for copy in copies]
    return onnx.helper.make_graph([*nodes, *copies], "branch", [], ports)
