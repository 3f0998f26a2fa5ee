"""Physical barriers, one in each file. A subclass of `StateBarrier` or `InputBarrier` in this package is enforced."""

from safemind.barriers.base import REGISTRY, Barrier, Context, InputBarrier, InputRows, StateBarrier, StateRows
from safemind.common.extensions import modules_of

__all__ = ["Barrier", "Context", "InputBarrier", "InputRows", "StateBarrier", "StateRows", "barrier_types"]


def barrier_types() -> dict[str, type[Barrier]]:
    """Every barrier, by name."""
    modules_of("barriers")
    return dict(sorted(REGISTRY.items()))
