"""A trained network with its observations and action scaling, so that it runs from the robot's state alone."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from safemind.policies.policy_file import parse_policy_file
from safemind.policies.wired import Wired


class WiredPolicy(nn.Module):
    def __init__(self, network: Any, description: dict[str, Any]) -> None:
        """`network` is a `Recurrent` module, with any normaliser. `description` has the settings of a policy file."""
        super().__init__()
        self.network, self.wiring = network, parse_policy_file(description, Path("policy"))
        self._wired = Wired(self.wiring, network, torch)
        self.manifest = description | self._wired.ports

    def forward(self, state: Tensor, command: Tensor, memory: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
        return self._wired.act(state, command, memory, *others)
