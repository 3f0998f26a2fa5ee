"""Solves the command QP for any number of constraints, with a graph that takes `GRAPH_SIZE` of them."""

from typing import NamedTuple

import numpy as np

from safemind.command_filter.constraints import (
    COLUMNS,
    ESCAPE_SOFTNESS,
    ESCAPE_SPEED,
    GRAPH_SIZE,
    RESPONSE_TIME,
    Constraints,
)
from safemind.command_filter.gains import Graph
from safemind.common.status import QPStatus

_ROUNDS = 4
_TOLERANCE = 0.01
"""By how much the command may miss a hard constraint that the graph was not given [m/s]."""
_SOFT_ROOM = 0.5
"""A soft constraint ranks behind hard ones that have less room than this [m/s]."""
_SHARING = 1.5
_SECTORS = 8
_CROWD = 4 * GRAPH_SIZE
"""Of more constraints than this, the tightest are likely all to face one way."""


class Solution(NamedTuple):
    command: np.ndarray
    binding: np.ndarray
    """The constraints that shaped it."""
    solved: bool = True


def solve(
    solver: Graph, reference: np.ndarray, constraints: Constraints, heading: complex, tracking_error: float
) -> Solution:
    """It starts with the tightest constraints, and brings in any hard one that the result breaks."""
    normal = constraints.normal * heading.conjugate()
    psi = constraints.gap - constraints.margin - RESPONSE_TIME * np.maximum(constraints.closing, 0)
    sigma = np.sqrt(tracking_error**2 + (constraints.alpha * constraints.uncertainty) ** 2)
    wanted = constraints.drift + np.minimum(
        constraints.kappa * sigma - constraints.share * constraints.alpha * psi, ESCAPE_SPEED
    )

    def shortfall(command: np.ndarray) -> np.ndarray:
        forward, sideways, turn = command.tolist()
        return wanted - normal.real * forward - normal.imag * sideways - constraints.lever * turn

    if shortfall(reference).max() <= 0:
        return Solution(reference, np.zeros(0, int))
    columns, soft = constraints._asdict() | {"x": normal.real, "y": normal.imag}, constraints.softness > 0
    room = (
        constraints.share * constraints.alpha * (psi - constraints.kappa * constraints.uncertainty) - constraints.drift
    )
    ranks = np.where(constraints.softness > ESCAPE_SOFTNESS, np.maximum(room, _SOFT_ROOM), room)
    chosen = _least(ranks, GRAPH_SIZE)
    if len(ranks) > _CROWD:
        chosen = _first_few(_least_in_each_direction(ranks, normal), chosen)
    for _ in range(_ROUNDS):
        table = np.zeros((1, GRAPH_SIZE, len(COLUMNS) + 3), np.float32)
        table[0, : len(chosen)] = np.array([columns[name][chosen] for name in (*COLUMNS, "margin", "alpha", "kappa")]).T
        inputs = np.array(reference, np.float32)[None], table[..., : len(COLUMNS)], table[..., len(COLUMNS) :]
        solved, status, active = solver(*inputs, np.array([[tracking_error]], np.float32))
        if status[0] > QPStatus.RELAXED:
            break
        binds = active[0, : len(chosen)].astype(bool)
        command = solved[0].astype(float) if binds.any() else reference
        missed = np.where(soft, -np.inf, shortfall(command))
        # Constraints that contradict each other share a shortfall, and the others may then be missed by about as much.
        shared = max(missed[chosen].max(), 0.0)
        broken = (missed > _SHARING * shared + _TOLERANCE).nonzero()[0]
        if not len(broken):
            return Solution(command, chosen[binds])
        kept = chosen[binds][_least(-missed[chosen[binds]], GRAPH_SIZE // 2)]
        chosen = _first_few(kept, broken[_least_in_each_direction(-missed[broken], normal[broken])], chosen)
    return Solution(np.zeros(3), chosen[:0], solved=False)


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """Their indices, from the least up."""
    some = np.argpartition(values, count)[:count] if len(values) > count else np.arange(len(values))
    return some[np.argsort(values[some])]


def _least_in_each_direction(values: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Their indices, from the least up."""
    sectors = (np.arctan2(normals.imag, normals.real) * (_SECTORS / (2 * np.pi)) + _SECTORS).astype(int) % _SECTORS
    least, found = np.full(_SECTORS, np.inf), np.full(_SECTORS, -1)
    np.minimum.at(least, sectors, values)
    winners = (values == least[sectors]).nonzero()[0]
    found[sectors[winners]] = winners
    found = found[least.argsort()]
    return found[found >= 0]


def _first_few(*choices: np.ndarray) -> np.ndarray:
    """As many as the graph takes, and none twice."""
    return np.array(list(dict.fromkeys(np.concatenate(choices).tolist()))[:GRAPH_SIZE])
