"""The filter for rollouts: the same arithmetic as `SafetyFilter`, compiled, and without gradients."""

import warnings
from collections.abc import Callable

from torch import Tensor

from safemind.common.tracing import FusionError
from safemind.compile.fusion.kernels import Fused
from safemind.dynamics import State
from safemind.shield.filter import FilterOutput, SafetyFilter


class CompiledFilter:
    """Called like the filter, though the settings may differ by robot. It follows the weights as they train."""

    def __init__(self, safety_filter: SafetyFilter, settings: Tensor) -> None:
        def tick(state: Tensor, targets: Tensor, memory: Tensor, settings: Tensor, enforced: Tensor) -> FilterOutput:
            return safety_filter(State.unpack(state), targets, memory, settings[0], enforced)

        resting, self._every = safety_filter.example_state(1), safety_filter.every_barrier[None]
        example = resting, State.unpack(resting).joint_pos, safety_filter.initial_memory(1), settings[None], self._every
        self.fused = Fused(tick, *example)

    def __call__(
        self, state: State, targets: Tensor, memory: Tensor, settings: Tensor, enforced: Tensor | None = None
    ) -> FilterOutput:
        return self.fused(state.packed(), targets, memory, settings, self._every if enforced is None else enforced)


def compile_filter(safety_filter: SafetyFilter, settings: Tensor) -> Callable[..., FilterOutput]:
    """A filter that cannot be compiled is returned as it is."""
    try:
        return CompiledFilter(safety_filter, settings)
    except FusionError as error:
        warnings.warn(f"The filter will run uncompiled, several times slower. {error}", stacklevel=2)
        return safety_filter
