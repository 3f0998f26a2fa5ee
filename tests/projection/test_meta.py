import pytest
import torch

from safemind.projection.adapter import AdapterCfg, AdapterState, MetaAdapter
from safemind.projection.meta import NormalisedResiduals, adapt, draw_risks, meta_loss

MAX_KAPPA, ONE_ROW = torch.tensor([10.0]), torch.ones(1, 1)


def heavy_tailed(scales, windows=80):
    surprise = torch.distributions.StudentT(3.0).sample((windows, len(scales), 1)) * scales[:, None]
    return NormalisedResiduals(torch.zeros_like(surprise), surprise, torch.ones_like(surprise))


def test_the_inner_loop_is_the_update_that_runs_on_the_robot():
    torch.manual_seed(0)
    adapter, met, risk = (
        MetaAdapter([30.0], 1, AdapterCfg(smoothing_time=1e-6)),
        heavy_tailed(torch.ones(16)),
        draw_risks(16),
    )
    state, prior, exceeded = (
        AdapterState(*torch.zeros(3, 16, 2), *torch.zeros(2, 16, 1)),
        adapter.prior(met.context[0], risk),
        0,
    )
    for surprise in met.normalised:
        over = (surprise > adapter.gains(prior, state.smoothed, MAX_KAPPA)[1]).float()
        state = adapter.advance(prior, state, torch.cat([0 * over, risk - over], 1), MAX_KAPPA, torch.tensor([0.025]))
        exceeded = exceeded + over
    assert exceeded.sum() > 30
    torch.testing.assert_close(adapt(adapter, ONE_ROW, met, risk, MAX_KAPPA, 4).exceeded.sum(0), exceeded)


@pytest.mark.slow
def test_meta_learning_makes_adaptation_quicker_on_a_family_that_it_never_saw():
    torch.manual_seed(0)
    adapter, family = MetaAdapter([30.0], 1, AdapterCfg(warm_up_step=0.0)), torch.arange(96) % 3
    unseen, level = heavy_tailed(torch.full((2000,), 2.5)), torch.full((2000, 1), 0.05)

    def miscalibration():
        """In the second after the first."""
        return (adapt(adapter, ONE_ROW, unseen, level, MAX_KAPPA, 4).exceeded[10:].mean() / 4 / 0.05).log().abs().item()

    before, optimizer = miscalibration(), torch.optim.Adam(adapter.parameters(), 0.05)
    for _ in range(40):
        risk, met = draw_risks(96), heavy_tailed(torch.tensor([0.5, 1.0, 1.8])[family])
        optimizer.zero_grad()
        meta_loss(adapt(adapter, ONE_ROW, met, risk, MAX_KAPPA, 4), risk, family).backward()
        optimizer.step()
    assert miscalibration() < before / 2 and adapter.kappa_pace[0].item() != pytest.approx(0, abs=0.1)
