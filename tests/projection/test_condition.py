import math
from types import SimpleNamespace

import pytest
import torch

from safemind.barriers import Context
from safemind.model import ContactDynamics
from safemind.model.estimate import Estimate
from safemind.model.lookahead import Lookahead
from safemind.model.prediction import FAR_HORIZON, NEAR_HORIZON, Affine, Horizon, Prediction
from safemind.projection import condition
from safemind.projection.barrier_set import Constraints
from states import airborne, context_of, double_filter, state_of

ALPHA, DELAY = 30.0, 0.02


def number(value):
    return torch.tensor([[value]], dtype=torch.float64)


def noise(scale):
    generator = torch.Generator().manual_seed(0)
    spread = torch.rand(1, 18, generator=generator).double() + 0.5, torch.randn(1, 4, 18, generator=generator).double()
    return Estimate(torch.zeros(1, 18).double(), *spread, torch.zeros(1, 18).double()).scaled(number(scale))


def free_masses(window):
    """Each of the first twelve inputs sets one acceleration, once the delay is over."""
    nothing, eye = torch.zeros(1, 12).double(), torch.eye(12)[None].double()
    near, far = (
        Horizon(Affine(nothing, time * eye), Affine(nothing, time**2 / 2 * eye)) for time in (NEAR_HORIZON, FAR_HORIZON)
    )
    dynamics = ContactDynamics(torch.zeros(1, 18).double(), torch.eye(18, 12)[None].double(), None, None, None)
    context = Context(None, None, None, dynamics, {}, SimpleNamespace(ito=number(1.0)))
    return Lookahead(context, None, None, None, number(DELAY), number(window), None, Prediction(*[None] * 4, near, far))


def rule(rows, estimate, kappa, composite, window=0.025):
    alpha = torch.full_like(rows.h, ALPHA)
    ahead = condition.forecast(rows, free_masses(window), estimate, alpha)
    if composite:
        return condition.composite(rows, ahead, estimate, alpha * 0 + kappa, 15.0, 1.0)[0]
    return condition.per_barrier(rows, ahead, alpha * 0 + kappa)


def plain_rows(h, jacobian, rate=0.0, curvature=0.0, order=1):
    one = torch.ones_like(h)
    return Constraints(
        h, jacobian, 0 * one, rate * one, one, curvature + 0 * jacobian, 0 * one, 1e6 * one, one[0] * (order - 1)
    )


def robot_rows():
    shield, (_, data) = double_filter("a1"), airborne("a1", 1)
    data.qvel[6:9] = 15
    return shield.barriers.state(context_of(shield, state_of(data)))


@pytest.mark.parametrize("composite", [False, True])
@pytest.mark.parametrize("kappa", [0.0, 2.0])
def test_more_sigma_never_loosens(composite, kappa):
    rows = robot_rows()
    bounds = torch.cat([rule(rows, noise(scale), kappa, composite).b for scale in (0, 0.5, 2, 10, 50)])
    assert (bounds.diff(dim=0) >= -1e-12).all()
    assert (bounds[-1] > bounds[0]).any()


def test_zero_sigma_is_the_deterministic_condition():
    rows = robot_rows()
    rows, second = rows._replace(noise=0 * rows.noise), rows.second_order > 0
    time = DELAY + torch.where(second, FAR_HORIZON, NEAR_HORIZON).double()
    h = torch.where(second, rows.h + time * rows.rate + time**2 / 2 * rows.drift, rows.h + time * rows.drift)
    psi_then = h + second * (rows.rate + time * rows.drift) / ALPHA
    expected = ((-ALPHA * time).exp() * (rows.h + rows.rate / ALPHA) - psi_then) * rows.mode.abs()
    torch.testing.assert_close(rule(rows, noise(0), 3.0, False).b, expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("rate_hz", [50, 100, 200, 250])
def test_kappa_gives_its_gaussian_risk_at_any_rate(rate_hz):
    """A double integrator whose model is wrong until the filter can answer, held on the condition's boundary."""
    window, step, samples, estimate = DELAY + 1 / rate_hz, 0.001, 100_000, noise(3.0)
    rows = plain_rows(number(0.4), torch.eye(18)[None, :1].double(), rate=-2.0, order=2)
    boundary = rule(rows, estimate, 1.645, False, window)
    pushed, horizon = (boundary.b / boundary.A[..., 0]).item(), DELAY + FAR_HORIZON
    torch.manual_seed(0)
    h, rate = torch.full((samples,), 0.4), torch.full((samples,), -2.0)
    error = estimate.covariance()[0, 0, 0].sqrt().item() * torch.randn(samples)
    for time in step * (torch.arange(round(horizon / step)) + 0.5):
        change = (pushed * (time > DELAY) + error * (time < window)) * step
        h, rate = h + (rate + change / 2) * step, rate + change
    worse = h + rate / ALPHA < math.exp(-ALPHA * horizon) * (0.4 - 2 / ALPHA)
    assert worse.double().mean() == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("composite", [False, True])
def test_the_ito_term_is_the_mean_loss_to_noise(composite):
    window, estimate, axes = 0.025, noise(0.3 if composite else 8.0), torch.eye(18)[None, :2].double()
    torch.manual_seed(0)
    draws = torch.distributions.MultivariateNormal(estimate.mean[0], estimate.covariance()[0]).sample((50_000,))
    change, h = torch.cat([draws, -draws])[:, :2] * window, torch.tensor([[0.3, 0.35]]).double()
    if composite:  # two linear barriers under a soft minimum
        rows, room = plain_rows(h, axes), h * (1 - math.exp(-ALPHA * (DELAY + NEAR_HORIZON)))
        lost = ((-15 * (room + change)).logsumexp(1).mean() - (-15 * room).logsumexp(1)) / 15
    else:  # h = 1 − v² at v = 0.8
        rows = plain_rows(0.36 + 0 * h, -1.6 * axes, curvature=-2 * axes)
        lost = 0.36 - (1 - (0.8 + change) ** 2).mean(0)
    tightened = rule(rows, estimate, 0.0, composite).b - rule(rows, noise(0), 0.0, composite).b
    torch.testing.assert_close(tightened[0], lost, rtol=0.05, atol=0)
