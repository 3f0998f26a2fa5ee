"""Exports the input checks. They hold no weights and serve every robot, so the graph is a file of the package.

After a change to `safemind.shield.trust`, run:  python -m safemind.export.input_checks
"""

import torch

from safemind.common.files import atomic_file
from safemind.common.state import BODY_SIZE
from safemind.export.graphs import to_onnx
from safemind.runtime.input_checks import GRAPH
from safemind.shield.trust.causes import INPUTS, OUTPUTS, SETTINGS
from safemind.shield.trust.checks import InputChecks


def input_checks_graph() -> bytes:
    checks = InputChecks()
    examples = [torch.ones(2, size) for size in (BODY_SIZE, 1, 12, 12, checks.memory_layout.size)]
    inputs = dict(zip(INPUTS, [*examples, torch.ones(sum(SETTINGS.values()))], strict=True))
    return to_onnx(checks, inputs, list(OUTPUTS), {"memory": checks.memory_layout.sizes})


if __name__ == "__main__":
    with atomic_file(GRAPH) as scratch:
        scratch.write_bytes(input_checks_graph())
