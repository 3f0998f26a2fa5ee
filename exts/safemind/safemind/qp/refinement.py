"""A second solve of the few problems whose hard rows may have given way only because they are ill conditioned.

Every back end lets a hard row give by `ROW_COMPLIANCE` for each unit of its multiplier, so that contradictory rows have
a compromise. Rows that are all but dependent in the metric of H have huge multipliers, and give although they need
not. Those problems are solved again with rigid rows, and the result stands if they then hold.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from safemind.common.status import QPStatus
from safemind.qp.gradients import differentiable
from safemind.qp.least_distance import LeastDistance, is_differentiated, solve_through
from safemind.qp.rigid import solve_rigid
from safemind.qp.types import ROW_COMPLIANCE, Conditioning, Problem, QPSolution

_DOUBTFUL = 1e-5
"""The penalty's share times the condition number, from which the first solve may be out by about 1e-6."""
_LEAST_ANGLE = 1e-6
"""Rows that oppose each other to within this count as contradictory [rad]. H narrows it by √condition at most."""
_RIGID = 1e-20
"""The compliance that is left to hard rows, so that the gradient to their softness exists."""


def refined(problem: Problem, first: QPSolution, conditioning: Conditioning, max_iterations: int) -> QPSolution:
    """`first`, but for the problems that a second solve does better."""
    condition, share = conditioning.condition, conditioning.penalty_share.clamp(min=ROW_COMPLIANCE)
    # Feasible rows at an angle θ keep the share under ROW_COMPLIANCE / θ².
    may_be_feasible = share < ROW_COMPLIANCE * condition / _LEAST_ANGLE**2
    doubtful = ((share * condition > _DOUBTFUL) & may_be_feasible) | (first.status == QPStatus.MAX_ITERATIONS)
    (chosen,) = torch.nonzero(doubtful & (first.status != QPStatus.INVALID_INPUT), as_tuple=True)
    if not len(chosen):
        return first

    def solver(form: LeastDistance) -> tuple[Tensor, Tensor, Tensor]:
        least_angles = _LEAST_ANGLE / condition[chosen].sqrt()
        parts = form.E, form.low, form.high, first.active[chosen], least_angles
        each = zip(*(part.numpy(force=True) for part in parts), strict=True)
        results = zip(*(_solve_one(form.inputs, max_iterations, *one) for one in each), strict=True)
        x, active, solved = (torch.tensor(np.array(part), device=form.E.device) for part in results)
        return differentiable(form, x, active) if any(map(is_differentiated, parts)) else x, active, solved

    second, _ = solve_through(problem.select(chosen), solver, _RIGID)
    solved = second.status <= QPStatus.RELAXED
    return QPSolution(*(old.index_copy(0, chosen[solved], new[solved]) for old, new in zip(first, second, strict=True)))


def _solve_one(
    inputs: int, max_iterations: int, E: np.ndarray, low: np.ndarray, high: np.ndarray, guess: np.ndarray, angle: Any
) -> tuple[np.ndarray, np.ndarray, bool]:
    """x, the active set's signs, and whether the rows hold."""
    is_used = np.r_[np.ones(inputs, bool), E[:, inputs:].diagonal() ** 2 > 2 * _RIGID]
    x, signs = np.zeros(E.shape[1]), np.zeros((2, len(E)))
    G, h = np.r_[E, -E][:, is_used], np.r_[low, -high]
    found = solve_rigid(G, h, np.flatnonzero(np.r_[guess > 0, guess < 0]).tolist(), angle, max_iterations)
    if found:
        x[is_used], signs.flat[found[1]] = found[0], 1
    return x, signs[0] - signs[1], found is not None
