"""How a solve ended. Shared by the torch layer and the runtime, so it imports neither."""

from enum import IntEnum


class QPStatus(IntEnum):
    """The outcome of one problem."""

    OPTIMAL = 0
    """Every row holds."""
    RELAXED = 1
    """Some row needed slack."""
    MAX_ITERATIONS = 2
    """Stopped early. The result is within the hard bounds, but rows may not hold."""
    INVALID_INPUT = 3
    """A NaN, an infinity, crossed bounds or an indefinite cost. The result is finite and has no gradient."""
