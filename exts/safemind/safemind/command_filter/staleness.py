"""What the age of a report, of regions or of teammates, costs: first a wider margin, then speed."""

_FRESH = 0.2
"""A report this old is not yet stale [s]."""
_WIDENING = {True: (0.25, 0.5), False: (0.02, 0.1)}
"""For what can move and what cannot: how fast a stale margin grows [m/s], and how far [m]."""
_SLOW_FROM = 1.0
"""[s]"""
_STOP_AT = 4.0
"""[s]"""


def widening(age: float, mobile: bool) -> float:
    rate, most = _WIDENING[mobile]
    return min(most, rate * max(0.0, age - _FRESH))


def trusted_share(age: float) -> float:
    """Of the commanded velocity."""
    return min(1.0, max(0.0, (_STOP_AT - age) / (_STOP_AT - _SLOW_FROM)))
