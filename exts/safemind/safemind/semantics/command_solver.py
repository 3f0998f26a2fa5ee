"""Solves the command QP for any number of rows, with a graph that takes `ROWS` of them."""

from typing import NamedTuple

import numpy as np

from safemind.common.status import QPStatus
from safemind.semantics.command_rows import ESCAPE_SOFTNESS, ESCAPE_SPEED, RESPONSE_TIME, ROW, ROWS, Rows
from safemind.semantics.gains import Graph

_ROUNDS = 5
_TOLERANCE = 0.01
"""By how much the command may miss a hard row that the graph was not given [m/s]."""
_SOFT_ROOM = 0.5
"""A soft row ranks behind hard ones that have less room than this [m/s]."""
_SECTORS = 8


class Solution(NamedTuple):
    command: np.ndarray
    binding: np.ndarray
    """The rows that shaped it."""
    solved: bool = True


def solve(solver: Graph, reference: np.ndarray, rows: Rows, heading: complex, tracking_error: float) -> Solution:
    """It starts with the tightest rows, and brings in any hard one that the result breaks."""
    normal = rows.normal * heading.conjugate()
    columns = rows._asdict() | {"x": normal.real, "y": normal.imag}
    psi = rows.gap - rows.margin - RESPONSE_TIME * np.maximum(rows.closing, 0)
    room = rows.share * rows.alpha * (psi - rows.kappa * rows.uncertainty) - rows.drift
    sigma = np.sqrt(tracking_error**2 + (rows.alpha * rows.uncertainty) ** 2)
    wanted = rows.drift + np.minimum(rows.kappa * sigma - rows.share * rows.alpha * psi, ESCAPE_SPEED)
    hard = rows.softness == 0

    chosen = _least(np.where(rows.softness > ESCAPE_SOFTNESS, np.maximum(room, _SOFT_ROOM), room), ROWS)
    for _ in range(_ROUNDS):
        table = np.zeros((1, ROWS, len(ROW) + 3), np.float32)
        table[0, : len(chosen)] = np.array([columns[name][chosen] for name in (*ROW, "margin", "alpha", "kappa")]).T
        inputs = np.array(reference, np.float32)[None], table[..., : len(ROW)], table[..., len(ROW) :]
        solved, status, active = solver(*inputs, np.array([[tracking_error]], np.float32))
        if status[0] > QPStatus.RELAXED:
            break
        binds = active[0, : len(chosen)].astype(bool)
        command = solved[0].astype(float) if binds.any() else reference
        forward, sideways, turn = command.tolist()
        missed = np.where(hard, wanted - normal.real * forward - normal.imag * sideways - rows.lever * turn, -np.inf)
        # Rows that contradict each other share a shortfall, and the others may then be missed by as much.
        broken = np.flatnonzero(missed > max(missed[chosen].max(), 0.0) + _TOLERANCE)
        if not len(broken):
            return Solution(command, chosen[binds])
        kept = chosen[binds][_least(-missed[chosen[binds]], ROWS // 2)]
        added = _worst_in_each_direction(broken, normal[broken], missed[broken])
        chosen = np.array(list(dict.fromkeys([*kept.tolist(), *added.tolist(), *chosen.tolist()]))[:ROWS])
    return Solution(np.zeros(3), chosen[:0], solved=False)


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """Their indices, from the least up."""
    some = np.argpartition(values, count)[:count] if len(values) > count else np.arange(len(values))
    return some[np.argsort(values[some])]


def _worst_in_each_direction(rows: np.ndarray, normals: np.ndarray, missed: np.ndarray) -> np.ndarray:
    order = np.argsort(-missed)
    sectors = np.floor(np.angle(normals[order]) * (_SECTORS / (2 * np.pi)))
    return rows[order[np.sort(np.unique(sectors, return_index=True)[1])]]
