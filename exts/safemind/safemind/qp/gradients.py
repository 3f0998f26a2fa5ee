"""Derivatives of any order: torch differentiates the solution of the KKT system with the active set fixed."""

import torch
from torch import Tensor

from safemind.common.linalg import matvec
from safemind.qp.least_distance import LeastDistance
from safemind.qp.types import TOUCHING

_PARALLEL = 1e-7
"""Unit rows that differ by less than this have one direction."""


def differentiable(form: LeastDistance, x: Tensor, active: Tensor) -> Tensor:
    """The solution `x` of `form`, with its implicit derivatives."""
    exact = on_active_set(form, active + _resting_equalities(form, x, active))
    return x + (exact - exact.detach())


def on_active_set(form: LeastDistance, sign: Tensor) -> Tensor:
    """The shortest x that meets the rows with a sign as equations."""
    bound = torch.where(sign > 0, form.low, torch.where(sign < 0, form.high, 0.0))
    # A factorisation of the rows themselves keeps twice the digits that one of their Gram matrix would.
    Q, R = torch.linalg.qr(torch.cat([form.E.mT * sign.abs()[:, None], torch.diag_embed(1 - sign.abs())], dim=1))
    return (Q[:, : form.E.shape[2]] @ torch.linalg.solve_triangular(R.mT, bound[..., None], upper=False))[..., 0]


@torch.no_grad()
def _resting_equalities(form: LeastDistance, x: Tensor, active: Tensor) -> Tensor:
    """The sign of one row of each equality that holds with no multiplier, and so is missing from the active set.

    An equality is two rows or bounds that touch x from opposite sides. The solution follows it, force or no force.
    """
    value = matvec(form.E.detach(), x)
    tolerance = TOUCHING * (1 + value.abs())
    at_low, at_high = (value - form.low < tolerance) & (active == 0), (form.high - value < tolerance) & (active == 0)
    side = at_low.double() - (at_high & ~at_low).double()
    if not side.any():
        return side
    normals = form.E.detach()[..., : form.inputs] * torch.where(active == 0, side, active)[..., None]
    present = normals.any(2)
    both = present[:, :, None] & present[:, None]
    alike = both & (torch.cdist(normals, normals, p=1) < _PARALLEL)
    opposed = both & (torch.cdist(normals, -normals, p=1) < _PARALLEL)
    parallel = alike | opposed
    is_equality = opposed.any(2) | (at_low & at_high)
    represented = parallel.tril(-1).any(2) | (parallel & (active != 0)[:, None]).any(2)
    return side * (is_equality & ~represented)
