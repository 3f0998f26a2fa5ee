"""Physical barriers, one in each file. A subclass of `StateBarrier` or `InputBarrier` in this package is enforced."""

from safemind.barriers.base import (
    REGISTRY,
    Arrival,
    Barrier,
    Bounds,
    Context,
    InputBarrier,
    InputRows,
    StateBarrier,
    StateRows,
    Strain,
)
from safemind.common.extensions import modules_of

__all__ = [
    "Arrival",
    "Barrier",
    "Bounds",
    "Context",
    "InputBarrier",
    "InputRows",
    "StateBarrier",
    "StateRows",
    "Strain",
    "barrier_types",
]


def barrier_types() -> dict[str, type[Barrier]]:
    """Every barrier, by name."""
    modules_of("barriers")
    return dict(sorted(REGISTRY.items()))
