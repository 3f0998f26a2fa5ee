"""The stochastic barrier condition, over one window of length T.

With ψ = h + ḣ/α for a barrier of order 2, and ψ = h for order 1, the condition is  ψ(t + T) ≥ e^(−αT) ψ(t).
Holding ẏ over the window gives  Δψ/T = ḣ + ℓ ẏ,  with the lever ℓ = T/2 + 1/α for order 2 and 1 for order 1. So

    ḣ + ℓ (E[ẏ] + ½ Tr(∇²y Σ)) + γ ψ − κ ℓ σ ≥ 0,      γ = (1 − e^(−αT)) / T,

where Σ = T Cov(mean ν̇) is the diffusion, and σ² = J Cov(mean ν̇) Jᵀ. Rows are divided by γ, into the units of h.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import dot, matvec
from safemind.shield.filter.barrier_set import Rows
from safemind.shield.uncertainty import Estimate


class Forecast(NamedTuple):
    """The mean of ẏ over the window:  `mean` + `gain` δ ± `sigma`,  for a correction δ."""

    mean: Tensor
    gain: Tensor
    sigma: Tensor


class Condition(NamedTuple):
    """A δ ≥ b."""

    A: Tensor
    b: Tensor


def forecast(rows: Rows, acceleration: Tensor, gain: Tensor, estimate: Estimate, window: Tensor) -> Forecast:
    """From the nominal model's ν̇ = `acceleration` + `gain` δ, and the belief about its error.

    `window` scales only the Itô term.
    """
    ito = matvec(rows.curvature, estimate.diagonal()) * (window / 2)
    mean = matvec(rows.jacobian, acceleration + estimate.mean) + rows.drift + ito
    return Forecast(mean, rows.jacobian @ gain, estimate.variance_along(rows.jacobian).sqrt())


def _terms(rows: Rows, alpha: Tensor, window: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """ψ, ℓ and γ."""
    lever = 1 + rows.second_order * (window / 2 + 1 / alpha - 1)
    return rows.h + rows.rate / alpha, lever, (1 - (-alpha * window).exp()) / window


def per_barrier(rows: Rows, ahead: Forecast, alpha: Tensor, kappa: Tensor, window: Tensor) -> Condition:
    """One row each. A row that is off reads 0 ≥ 0."""
    psi, lever, gamma = _terms(rows, alpha, window)
    on = rows.mode.abs()
    margin = torch.minimum(lever * kappa * ahead.sigma / gamma, rows.largest_margin)
    value = psi + (rows.rate + lever * ahead.mean) / gamma - margin
    return Condition((on * lever / gamma)[..., None] * ahead.gain, -on * value)


def composite(
    rows: Rows, ahead: Forecast, estimate: Estimate, alpha: Tensor, kappa: Tensor, window: Tensor, sharpness: float
) -> tuple[Condition, Tensor]:
    """One row, for  ψ_c = −log Σ exp(−β ψ) / β,  and each row's weight in it.

    ψ_c is concave, so noise that moves the rows apart lowers it: the Itô term is −½ β T (Σ ρ σ_i² − σ_c²).
    """
    psi, lever, gamma = _terms(rows, alpha, window)
    exponent = torch.where(rows.mode == 0, -1e4, -sharpness * psi)
    weight = exponent.softmax(1)
    pull = (weight * lever)[:, None]
    variance = estimate.variance_along(pull @ rows.jacobian)[:, 0]
    ito = -sharpness * window / 2 * (dot(weight, (lever * ahead.sigma).square()) - variance)
    change = dot(weight, rows.rate + lever * ahead.mean) + ito - dot(weight, kappa) * (variance + 1e-12).sqrt()
    decay = dot(weight, gamma)
    value = -exponent.logsumexp(1) / sharpness + change / decay
    on = rows.mode.abs().amax(1, keepdim=True)
    return Condition(pull @ ahead.gain * (on / decay[:, None])[..., None], -on * value[:, None]), weight
