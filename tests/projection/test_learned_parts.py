import pytest
import torch
from scipy import stats

from safemind.model.residual_model import ResidualModel
from safemind.projection.adapter import AdapterCfg, AdapterState, MetaAdapter

DT, MAX_KAPPA = torch.tensor([0.005]), torch.tensor([5.0])


@pytest.mark.slow
def test_the_residual_model_separates_noise_from_ignorance():
    torch.manual_seed(0)
    model = ResidualModel(2, [2.0], members=4, hidden=32)
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    for _ in range(500):
        x = torch.rand(256, 2) * 2 - 1
        residual = 3 * x[:, :1] + torch.where(x[:, 1:] > 0, 1.5, 0.3) * torch.randn(256, 1)
        optimizer.zero_grad()
        model.loss(x, residual, torch.ones(256)).backward()
        optimizer.step()
    estimate = model(torch.tensor([[0.5, -0.6], [0.5, 0.6], [-9.0, 9.0]]))
    assert estimate.mean[:2, 0].tolist() == pytest.approx([1.5, 1.5], abs=0.3)
    assert estimate.aleatoric[:2, 0].sqrt().tolist() == pytest.approx([0.3, 1.5], rel=0.25)
    disagreement = estimate.disagreement.square().sum((1, 2))
    assert disagreement[2] > 10 * disagreement[:2].max()


def test_the_covariance_is_positive_definite_and_bounded_on_any_input():
    torch.manual_seed(0)
    estimate = ResidualModel(5, [1.0] * 18, members=4, hidden=16)(
        torch.randn(64, 5) * torch.logspace(-3, 6, 64)[:, None]
    )
    eigenvalues = torch.linalg.eigvalsh(estimate.covariance().double())
    assert eigenvalues.min() > 1e-4 and eigenvalues.max() < 300
    rows = torch.randn(64, 3, 18)
    torch.testing.assert_close(
        estimate.variance_along(rows), (rows @ estimate.covariance() * rows).sum(2), rtol=1e-4, atol=1e-4
    )


def adapt(gradient_of, ticks, batch=1):
    """alpha and kappa at each tick."""
    adapter, history = MetaAdapter([30.0], 1, AdapterCfg(warm_up_step=0.0)), []
    state = AdapterState(*torch.zeros(3, batch, 2), *torch.zeros(2, batch, 1))
    with torch.no_grad():
        prior = adapter.prior(torch.zeros(batch, 1), torch.tensor([0.05]))
        for tick in range(ticks):
            history.append(torch.cat(adapter.gains(prior, state.smoothed, MAX_KAPPA), 1))
            gradient = gradient_of(adapter, history[-1][:, 1:]) * (tick % 5 == 4)
            state = adapter.advance(prior, state, gradient, MAX_KAPPA, DT)
    return torch.stack(history)


@pytest.mark.slow
def test_kappa_finds_the_quantile_of_heavy_tailed_residuals():
    torch.manual_seed(0)

    def gradient(adapter, kappa):
        surprise = torch.distributions.StudentT(3.0).sample(kappa.shape)
        return torch.cat([0 * kappa, 0.05 - (surprise > kappa).float()], 1)

    kappa = adapt(gradient, 4000, batch=64)[2000:, :, 1]
    assert stats.t.sf(kappa.numpy(), 3).mean() == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize(("push", "end"), [(1e6, [30 / 1.6, 0.1]), (-1e6, [30 * 1.6, 5.0])])
def test_updates_are_periodic_clipped_smooth_and_projected(push, end):
    history = adapt(lambda *_: torch.full((1, 2), push), 800)[:, 0]
    assert (history[:20] == history[0]).all() and (history[21] != history[0]).all()
    assert history[:, 1].log().diff().abs().max() < 0.05
    assert history[-1].tolist() == pytest.approx(end, abs=1e-2)


def test_alpha_falls_when_a_binding_row_ends_unsafe_and_rises_when_it_was_needless():
    def final(realised):
        def gradient(adapter, kappa):
            return torch.cat([adapter.alpha_gradient(0.5 + 0 * kappa, realised + 0 * kappa), 0 * kappa], 1)

        return adapt(gradient, 200)[-1, 0, 0]

    assert final(-0.1) < 29 and final(0.8) > 30.5
