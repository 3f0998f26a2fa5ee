"""Exports the input checks. They hold no weights and serve every robot, so the graph is a file of the package.

After a change to `safemind.control.checks`, run:  python -m safemind.export.input_checks
"""

import torch

from safemind.common.files import atomic_file
from safemind.common.state import BODY_SIZE
from safemind.control.checks.causes import INPUTS, MEMORY_SIZE, OUTPUTS, SETTINGS
from safemind.control.checks.graph import InputChecks
from safemind.export.graphs import to_onnx
from safemind.runtime.runners import CHECKS_GRAPH


def input_checks_graph() -> bytes:
    checks = InputChecks()
    examples = [torch.ones(2, size) for size in (BODY_SIZE, 1, 12, 12, 12, MEMORY_SIZE)]
    inputs = dict(zip(INPUTS, [*examples, torch.ones(sum(SETTINGS.values()))], strict=True))
    return to_onnx(checks, inputs, OUTPUTS, {"memory": checks.memory_sizes})


if __name__ == "__main__":
    with atomic_file(CHECKS_GRAPH) as scratch:
        scratch.write_bytes(input_checks_graph())
