"""Physical barriers, one in each file. A subclass of `StateBarrier` or `InputBarrier` in this package is enforced."""

import importlib
import pkgutil

from safemind.barriers.base import REGISTRY, Barrier, Context, InputBarrier, InputRows, StateBarrier, StateRows

__all__ = ["Barrier", "Context", "InputBarrier", "InputRows", "StateBarrier", "StateRows", "barrier_types"]


def barrier_types() -> dict[str, type[Barrier]]:
    """Every barrier, by name."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return dict(sorted(REGISTRY.items()))
