"""The filter for rollouts: the same arithmetic as `SafetyFilter`, compiled, and without gradients."""

import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from safemind.common.tracing import FusionError
from safemind.compile.fusion.kernels import Fused
from safemind.dynamics import State
from safemind.dynamics.prediction import predict
from safemind.dynamics.prediction_kernel import predict_in_kernel
from safemind.shield.filter import FilterOutput, SafetyFilter


class CompiledFilter:
    """Called like the filter, though the settings may differ by robot. It follows the weights as they train."""

    def __init__(self, safety_filter: SafetyFilter, settings: Tensor) -> None:
        self._filter, self._every = safety_filter, safety_filter.every_barrier[None]
        resting = safety_filter.example_state(1)
        example = resting, State.unpack(resting).joint_pos, safety_filter.initial_memory(1), settings[None], self._every
        self.fused = fuse(self._tick, *example)

    def _tick(self, state: Tensor, targets: Tensor, memory: Tensor, settings: Tensor, enforced: Tensor) -> FilterOutput:
        return self._filter(State.unpack(state), targets, memory, settings[0], enforced)

    def __call__(
        self, state: State, targets: Tensor, memory: Tensor, settings: Tensor, enforced: Tensor | None = None
    ) -> FilterOutput:
        enforced = self._every if enforced is None else enforced
        if self.fused is None:
            return self._filter(state, targets, memory, settings, enforced)
        return self.fused(state.packed(), targets, memory, settings, enforced)


def fuse(tick: Callable[..., Any], *example: Tensor) -> Fused | None:
    """None, with a warning, for a tick that cannot be compiled."""
    try:
        return Fused(tick, *example, quicker={predict: predict_in_kernel})
    except FusionError as error:
        warnings.warn(f"The filter will run uncompiled, several times slower. {error}", stacklevel=3)
        return None
