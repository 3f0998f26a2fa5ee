import pytest
import torch

from safemind_agents.distributional import quantile_loss, sampled_returns


def test_the_loss_is_least_at_the_quantiles():
    torch.manual_seed(0)
    samples, quantiles = 10 * torch.empty(1, 4000).exponential_(), torch.zeros(1, 8, requires_grad=True)
    optimizer = torch.optim.Adam([quantiles], 0.3)
    for _ in range(400):
        optimizer.zero_grad()
        quantile_loss(quantiles, samples).backward()
        optimizer.step()
    torch.testing.assert_close(quantiles[0], samples.quantile((torch.arange(8) + 0.5) / 8), atol=0.15, rtol=0.02)


def test_the_samples_mean_is_the_lambda_return():
    torch.manual_seed(0)
    rewards, values, ended = torch.randn(6, 1, 1), torch.randn(7, 1, 1), torch.arange(6)[:, None, None] == 3
    samples = sampled_returns(rewards, ended, values + torch.randn(7, 1, 40000), 0.9, 0.7)
    advantage = 0.0
    for step in reversed(range(6)):
        going = 0.9 * (step != 3)
        advantage = rewards[step] + going * values[step + 1] - values[step] + going * 0.7 * advantage
        assert samples[step].mean() == pytest.approx((advantage + values[step]).item(), abs=0.03)
