"""The actor. It differs from rsl_rl's only in the exports that `isaaclab play` makes."""

import warnings
from collections.abc import Callable

from rsl_rl.models import MLPModel
from torch import Tensor, nn

_NOTICE = "exported/policy.pt and exported/policy.onnx hold the policy WITHOUT its safety filter."


class UnshieldedPolicy(nn.Module):
    """The network alone. Its class, its `shielded` attribute and its ONNX output all say so."""

    input_names = ["obs"]
    output_names = ["unshielded_actions"]

    def __init__(self, network: nn.Module, example: tuple[Tensor, ...] = ()) -> None:
        super().__init__()
        warnings.warn(_NOTICE, stacklevel=1)
        self.network, self.shielded, self._example = network, False, example

    def forward(self, obs: Tensor) -> Tensor:
        return self.network(obs)

    def get_dummy_inputs(self) -> tuple[Tensor, ...]:
        return self._example


class ShieldedActor(MLPModel):
    """A policy that is meant to run under the filter."""

    write_bundle: Callable[[], None] | None = None
    """Called when the network alone is exported as ONNX."""

    def as_jit(self) -> nn.Module:
        return UnshieldedPolicy(super().as_jit())

    def as_onnx(self, verbose: bool) -> nn.Module:
        if self.write_bundle:
            self.write_bundle()
        network = super().as_onnx(verbose)
        return UnshieldedPolicy(network, network.get_dummy_inputs())
