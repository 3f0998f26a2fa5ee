"""An ensemble of residual dynamics models, with a heteroscedastic noise head."""

import math

import torch
from torch import Tensor, nn

from safemind.common.linalg import Constants
from safemind.model.estimate import Estimate

_LOG_STD_RANGE = (math.log(0.02), math.log(5.0))
_MAX_MEAN = 10.0
_MAX_DEVIATION = 3.0
"""All three are in units of `scale`. They keep the covariance well conditioned however odd the input is."""


class ResidualModel(Constants):
    """`members` networks predict the residual, and one more, evaluated with them, its standard deviation.

    That one is blind to the last `history` inputs, the model's recent errors, so that it cannot take them for noise.
    """

    def __init__(self, inputs: int, scale: list[float], members: int, hidden: int, history: int = 0) -> None:
        super().__init__()
        self.members = members
        self.scale = self.constant(scale)
        self.sees = self.constant([[[1.0]] * inputs] * members + [[[1.0]] * (inputs - history) + [[0.0]] * history])
        sizes = [(inputs, hidden), (hidden, hidden), (hidden, len(scale))]
        gains = (1.0, 1.0, 0.1)
        self.weights = nn.ParameterList(
            torch.randn(members + 1, *size) * gain / math.sqrt(size[0]) for size, gain in zip(sizes, gains, strict=True)
        )
        self.biases = nn.ParameterList(torch.zeros(members + 1, 1, width) for _, width in sizes)

    def _heads(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's mean, (members, B, 18), and the log standard deviation, (B, 18), in units of `scale`."""
        values = features
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            values, weight = (values.relu(), weight) if layer else (values, weight * self.sees)
            if torch.jit.is_tracing():
                values = values @ weight + bias
            else:
                values = torch.baddbmm(bias, values.expand(len(weight), -1, -1), weight)
        low, high = _LOG_STD_RANGE
        return values[: self.members], low + (high - low) * values[self.members].sigmoid()

    def forward(self, features: Tensor) -> Estimate:
        means, log_std = self._heads(features)
        mean = means.mean(0)
        deviations = (means - mean).clamp(-_MAX_DEVIATION, _MAX_DEVIATION).transpose(0, 1)
        return Estimate(
            mean=mean.clamp(-_MAX_MEAN, _MAX_MEAN) * self.scale,
            aleatoric=(2 * log_std).exp() * self.scale.square(),
            disagreement=deviations * (self.scale / math.sqrt(self.members - 1)),
            mismatch=torch.zeros_like(mean),
        )

    def loss(self, features: Tensor, residual: Tensor, weight: Tensor) -> Tensor:
        """Each member fits its own random half of the samples; the noise head fits what the ensemble's mean leaves."""
        means, log_std = self._heads(features)
        target = (residual / self.scale).clamp(-_MAX_MEAN, _MAX_MEAN)
        resample = 2.0 * (torch.rand_like(means[..., 0]) < 0.5)
        fit = nn.functional.huber_loss(means, target.expand_as(means), reduction="none").mean(2)
        error = target - means.detach().mean(0)
        likelihood = (log_std + 0.5 * error.square() * (-2 * log_std).exp()).mean(1)
        return (((fit * resample).sum(0) + 0.2 * likelihood) * weight).sum() / weight.sum().clamp(min=1)
