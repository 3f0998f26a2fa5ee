import math

import pytest
import torch

from safemind.shield.filter import condition
from safemind.shield.filter.barrier_set import Rows
from safemind.shield.uncertainty import Estimate
from states import airborne, context_of, double_filter, state_of

ALPHA = 30.0


def number(value):
    return torch.tensor([value], dtype=torch.float64)


def noise(scale):
    generator = torch.Generator().manual_seed(0)
    spread = torch.rand(1, 18, generator=generator).double() + 0.5, torch.randn(1, 4, 18, generator=generator).double()
    return Estimate(torch.zeros(1, 18).double(), *spread, torch.zeros(1, 18).double()).scaled(number(scale))


def rule(rows, estimate, kappa, composite, window=0.025, acceleration=0.0):
    window, alpha = number(window), torch.full_like(rows.h, ALPHA)
    ahead = condition.forecast(
        rows, torch.zeros(1, 18).double() + acceleration, torch.eye(18)[None].double(), estimate, window
    )
    if composite:
        return condition.composite(rows, ahead, estimate, alpha, alpha * 0 + kappa, window, 15.0)[0]
    return condition.per_barrier(rows, ahead, alpha, alpha * 0 + kappa, window)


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
    rows, window = robot_rows(), 0.025
    second = rows.second_order > 0
    h = torch.where(second, rows.h + window * rows.rate + window**2 / 2 * rows.drift, rows.h + window * rows.drift)
    psi_next = h + second * (rows.rate + window * rows.drift) / ALPHA
    decay = math.exp(-ALPHA * window)
    expected = -(psi_next - decay * (rows.h + rows.rate / ALPHA)) / (1 - decay) * rows.mode.abs()
    torch.testing.assert_close(rule(rows, noise(0), 3.0, False).b, expected)


@pytest.mark.parametrize("rate_hz", [50, 100, 200, 250])
def test_kappa_gives_its_gaussian_risk_at_any_rate(rate_hz):
    """A double integrator under Brownian forcing, held exactly on the condition's boundary."""
    shield, dt, samples = double_filter("a1"), 1 / rate_hz, 100_000
    window = shield.window(number(dt)).item()
    estimate = noise(3.0)
    diffusion = estimate.covariance()[0, 0, 0].item() * shield.cfg.window
    one = torch.ones(1, 1).double()
    jacobian = torch.eye(18)[None, :1].double()
    rows = Rows(0.4 * one, jacobian, 0 * one, -2 * one, one, 0 * jacobian, one[0], 1e6 * one)
    boundary = rule(rows, estimate.scaled(number(shield.cfg.window / window).sqrt()), 1.645, False, window)
    acceleration = (boundary.b / boundary.A[..., 0]).item()
    torch.manual_seed(0)
    h, rate = torch.full((samples,), 0.4), torch.full((samples,), -2.0)
    for _ in range(round(window / dt)):
        change = acceleration * dt + math.sqrt(diffusion * dt) * torch.randn(samples)
        h, rate = h + (rate + change / 2) * dt, rate + change
    worse = h + rate / ALPHA < math.exp(-ALPHA * window) * (0.4 - 2 / ALPHA)
    assert worse.double().mean() == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("composite", [False, True])
def test_the_ito_term_is_the_mean_loss_to_noise(composite):
    window, estimate, torch_rows = 0.025, noise(0.3 if composite else 8.0), torch.eye(18)[None, :2].double()
    torch.manual_seed(0)
    draws = torch.distributions.MultivariateNormal(estimate.mean[0], estimate.covariance()[0]).sample((50_000,))
    change = torch.cat([draws, -draws])[:, :2] * window
    h, one = torch.tensor([[0.3, 0.35]]).double(), torch.ones(1, 2).double()
    if composite:  # two linear barriers under a soft minimum
        rows = Rows(h, torch_rows, 0 * one, 0 * one, one, 0 * torch_rows, 0 * one[0], 1e6 * one)
        lost = ((-15 * (h + change)).logsumexp(1).mean() - (-15 * h).logsumexp(1)) / 15
    else:  # h = 1 − v² at v = 0.8
        rows = Rows(0.36 * one, -1.6 * torch_rows, 0 * one, 0 * one, one, -2 * torch_rows, 0 * one[0], 1e6 * one)
        lost = 0.36 - (1 - (0.8 + change) ** 2).mean(0)
    tightened = rule(rows, estimate, 0.0, composite).b - rule(rows, noise(0), 0.0, composite).b
    torch.testing.assert_close(tightened[0] * (1 - math.exp(-ALPHA * window)), lost, rtol=0.05, atol=0)
