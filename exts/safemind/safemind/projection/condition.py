"""The stochastic barrier condition.

With ψ = h + ḣ/α at relative degree 2, and ψ = h at 1, the condition is  ψ(t + T) ≥ e^(−αT) ψ(t),  where
T is the delay and then the barrier's horizon. The prediction makes ψ(t + T) affine in the change Δu to the targets. So

    E[ψ(t + T)] + ½ Tr(∇²ψ Σ) + ∇ψ Δu − κσ ≥ e^(−αT) ψ(t).

The filter cannot answer an error until the next tick's targets arrive, a window W from now. So the model's error is
taken as an acceleration that lasts for W and leaves its velocity behind. Σ is the covariance of that velocity, and σ
is what it does to ψ, together with the noise in sensing h.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import dot, matvec
from safemind.model.estimate import Estimate
from safemind.model.lookahead import Lookahead
from safemind.model.prediction import FAR_HORIZON, NEAR_HORIZON, Affine, Horizon
from safemind.projection.barrier_set import Constraints


class Forecast(NamedTuple):
    """For each constraint."""

    psi: Affine
    """Its mean at the horizon, with the Itô term."""
    floor: Tensor
    """e^(−αT) ψ(t)"""
    sensitivity: Tensor
    """Of ψ to the model's error, (B, k, 18)."""
    sigma: Tensor
    reach: Tensor
    """How far ψ moves for each unit of error in the mean of ẏ over the window."""


class Condition(NamedTuple):
    """A Δu ≥ b."""

    A: Tensor
    b: Tensor


def moved_by(constraints: Constraints, velocity_change: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
    """How far y moves when ν changes by this over `time`, and y's gradient against ν then."""
    bend = constraints.curvature * velocity_change[:, None]
    return matvec(
        constraints.jacobian + bend / 2, velocity_change
    ) + constraints.drift * time, constraints.jacobian + bend


def forecast(constraints: Constraints, lookahead: Lookahead, estimate: Estimate, alpha: Tensor) -> Forecast:
    """Constraints of relative degree 2 look to the far horizon, and the others to the near one."""
    far = _at_horizon(constraints, lookahead, lookahead.prediction.far, lookahead.delay + FAR_HORIZON, estimate, alpha)
    near = _at_horizon(
        constraints, lookahead, lookahead.prediction.near, lookahead.delay + NEAR_HORIZON, estimate, alpha
    )
    second = constraints.second_order > 0

    def pick(of_far: Tensor, of_near: Tensor) -> Tensor:
        return torch.where(second[:, None] if of_far.ndim == 3 else second, of_far, of_near)

    return Forecast(Affine(*map(pick, far.psi, near.psi)), *map(pick, far[1:], near[1:]))


def _at_horizon(
    constraints: Constraints, lookahead: Lookahead, horizon: Horizon, time: Tensor, estimate: Estimate, alpha: Tensor
) -> Forecast:
    dynamics, window, ito = lookahead.context.dynamics, lookahead.window, lookahead.context.settings.ito

    def integral(torque: Affine, drift_time: Tensor, error_time: Tensor) -> Affine:
        value = dynamics.drift * drift_time + matvec(dynamics.gain, torque.value) + estimate.mean * error_time
        return Affine(value, dynamics.gain @ torque.gain)

    second = constraints.second_order
    change = integral(horizon.impulse, time, window)
    travel = integral(horizon.moment, time * time / 2, window * (time - window / 2))
    move, gradient = moved_by(constraints, change.value, time)
    # ψ = h + y / α for relative degree 2, where y is ḣ; and ψ = y for relative degree 1.
    share = second / alpha + (1 - second)
    drifted = (
        constraints.rate * time + matvec(constraints.jacobian, travel.value) + constraints.drift * (time * time / 2)
    )
    now = constraints.h + constraints.rate / alpha
    gain = share[..., None] * (gradient @ change.gain) + second[:, None] * (constraints.jacobian @ travel.gain)

    reach = (share + second * (time - window / 2)) * window
    sensitivity = reach[..., None] * gradient
    bias = ito * share * matvec(constraints.curvature, estimate.diagonal()) * (window * window / 2)
    sigma = (estimate.variance_along(sensitivity) + constraints.noise * constraints.noise + 1e-12).sqrt()
    psi = Affine(now + share * move + second * drifted + bias, gain)
    return Forecast(psi, (-alpha * time).exp() * now, sensitivity, sigma, reach)


def margin(constraints: Constraints, ahead: Forecast, kappa: Tensor) -> Tensor:
    """What each constraint keeps in hand, in units of ψ: κσ, up to the barrier's cap."""
    return torch.minimum(kappa * ahead.sigma, constraints.largest_margin)


def per_barrier(constraints: Constraints, ahead: Forecast, kappa: Tensor) -> Condition:
    """One constraint each. A constraint that is off reads 0 ≥ 0."""
    on = constraints.mode.abs()
    return Condition(
        on[..., None] * ahead.psi.gain, on * (ahead.floor + margin(constraints, ahead, kappa) - ahead.psi.value)
    )


def composite(
    constraints: Constraints, ahead: Forecast, estimate: Estimate, kappa: Tensor, sharpness: float, ito: Tensor
) -> tuple[Condition, Tensor]:
    """One constraint, for the soft minimum  −log Σ exp(−β (ψ − floor)) / β,  and each constraint's weight ρ in it.

    It is concave, so noise that moves the constraints apart lowers it: the Itô term is −½ β (Σ ρ σ_i² − σ_c²).
    """
    exponent = torch.where(constraints.mode == 0, -1e4, -sharpness * (ahead.psi.value - ahead.floor))
    weight = exponent.softmax(1)
    variance = (
        estimate.variance_along(weight[:, None] @ ahead.sensitivity)[:, 0] + dot(weight, constraints.noise).square()
    )
    spread = dot(weight, ahead.sigma.square()) - variance
    kept = torch.minimum(dot(weight, kappa) * (variance + 1e-12).sqrt(), dot(weight, constraints.largest_margin))
    value = -exponent.logsumexp(1) / sharpness - ito * (sharpness / 2) * spread - kept
    on = constraints.mode.abs().amax(1, keepdim=True)
    return Condition(weight[:, None] @ ahead.psi.gain * on[..., None], -on * value[:, None]), weight
