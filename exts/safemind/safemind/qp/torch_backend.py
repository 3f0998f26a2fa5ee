"""The exportable back end: Goldfarb and Idnani's dual active-set method, with rank-one updates only.

It keeps the pseudo-inverse of the active rows instead of a factorisation, so that it needs only standard ONNX
operators inside one `Loop`. Every completed step raises the dual objective, so no active set repeats and it ends.
"""

import torch
from torch import Tensor

from safemind.qp.gradients import differentiable
from safemind.qp.least_distance import LeastDistance, is_differentiated, solve_through
from safemind.qp.types import RELATIVE_TOLERANCE, ROUNDING, Problem, Solved


def solve(problem: Problem, warm_start: Tensor | None, max_iterations: int, refine: bool) -> Solved:
    """Rows of `warm_start` are tried first. It always finds equalities, whatever `refine` says."""

    def solver(form: LeastDistance) -> tuple[Tensor, Tensor, Tensor]:
        priority = torch.ones_like(form.low) if warm_start is None else 1 + 1e6 * warm_start.abs().double()
        constants = torch.tensor(
            [RELATIVE_TOLERANCE, ROUNDING, 1e30, 1e200, 1e-30, max_iterations, 1], dtype=torch.float64
        )
        index = torch.arange(int(form.E.shape[1]), device=form.E.device)
        parts = form.E, form.low, form.high
        E, low, high = parts if torch.jit.is_tracing() else [part.detach() for part in parts]
        with torch.no_grad():
            x, sign, violated = _active_set(E, low, high, priority, index, constants.to(E.device)[:, None])
        if any(map(is_differentiated, parts)):
            x = differentiable(form, x, sign)
        return x, sign, violated == 0

    return solve_through(problem, solver)


def _violation(E: Tensor, low: Tensor, high: Tensor, x: Tensor, mu: Tensor, sign: Tensor, constants: Tensor) -> Tensor:
    """How far each inactive row must move: positive below `low`, negative above `high`, zero within tolerance."""
    value = E @ x
    gap = torch.minimum(torch.maximum(value, low), high) - value
    tolerance = constants[0] * value.abs() + constants[1] * mu.abs().sum(1, keepdim=True)
    return gap * ((gap.abs() > tolerance) & (sign == 0)).double()


@torch.jit.script_if_tracing
def _active_set(
    E: Tensor, low: Tensor, high: Tensor, priority: Tensor, index: Tensor, constants: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    # Vectors are columns, (B, K, 1). Constants come as float64 tensors: ONNX export narrows literals to float32.
    low, high, priority, index = low.unsqueeze(2), high.unsqueeze(2), priority.unsqueeze(2), index.unsqueeze(1)
    finish_first, never, tiny, one = constants[2], constants[3], constants[4], constants[6]
    Et = E.transpose(1, 2)
    x, mu, sign, pinv = low - low, low - low, low - low, E - E
    gap = _violation(E, low, high, x, mu, sign, constants)
    remaining = constants[5]
    while bool(gap.abs().sum() * remaining > 0):
        # A row that has a multiplier but is not active yet is half-way in.
        score = gap.abs() * torch.where(mu == 0, priority, finish_first)
        entering = (index == score.argmax(1, keepdim=True)).double() * gap.sign()
        member = sign.abs()
        normal = Et @ entering
        dual_step = (pinv @ normal) * member
        step = normal - Et @ dual_step
        # Projecting twice keeps the step accurate when the rows are all but dependent.
        refinement = (pinv @ step) * member
        dual_step, step = dual_step + refinement, step - Et @ refinement

        full = (gap * entering).sum(1, keepdim=True) / ((step * step).sum(1, keepdim=True) + tiny)
        ratio = torch.where(dual_step * sign > 0, mu / dual_step, never)
        blocked, leaving_index = ratio.min(1, keepdim=True)
        adds = full <= blocked
        length = torch.minimum(full, blocked)
        leaving = ((index == leaving_index) & ~adds).double()
        change = entering - dual_step
        x = x + length * step
        mu = (mu + length * change) * (one - leaving)
        sign = sign + entering * adds.double() - sign * leaving

        along = step * adds.double() + (leaving.transpose(1, 2) @ pinv).transpose(1, 2)
        weights = change * adds.double() - (pinv @ along) * (~adds).double()
        pinv = pinv + (weights / ((along * along).sum(1, keepdim=True) + tiny)) @ along.transpose(1, 2)
        gap = _violation(E, low, high, x, mu, sign, constants)
        remaining = remaining - one
    return x[:, :, 0], sign[:, :, 0], gap.abs().sum([1, 2])
