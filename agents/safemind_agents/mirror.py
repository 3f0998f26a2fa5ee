"""Ties a network's weights so that a mirrored observation gives the mirrored action, exactly.

Hidden units come in pairs that swap under the mirror. Each sample then teaches both sides at no extra cost, and unlike
data augmentation it leaves PPO's probability ratios valid. The layers stay plain `Linear`s.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from rsl_rl.models import MLPModel
from torch import Tensor, nn


class Mirror(NamedTuple):
    """A vector's mirror image is `vector[order] * sign`."""

    order: Tensor
    sign: Tensor

    @staticmethod
    def joined(parts: list["Mirror"]) -> "Mirror":
        """For the vectors side by side."""
        starts = [sum(len(part.order) for part in parts[:index]) for index in range(len(parts))]
        orders = [part.order + start for part, start in zip(parts, starts, strict=True)]
        return Mirror(torch.cat(orders), torch.cat([part.sign for part in parts]))


@torch.no_grad()
def symmetrise(model: MLPModel, groups: Mapping[str, Mirror], output: Mirror | None, gain: float = 0.5) -> None:
    """Project onto the symmetric networks. With no `output`, the result is invariant, as a value should be.

    The `gain` that keeps the variance of fresh random weights is √½.
    """
    before = Mirror.joined([groups[name] for name in model.obs_groups])
    if model.obs_normalization:
        normaliser = model.obs_normalizer
        normaliser._mean.copy_((normaliser._mean + normaliser._mean[:, before.order] * before.sign) / 2)
        normaliser._var.copy_((normaliser._var + normaliser._var[:, before.order]) / 2)
        normaliser._std.copy_(normaliser._var.sqrt())
    layers = [layer for layer in model.mlp if isinstance(layer, nn.Linear)]
    for layer in layers:
        swap = torch.arange(layer.out_features, device=before.order.device).flip(0)
        after = output if layer is layers[-1] and output else Mirror(swap, torch.ones_like(layer.bias))
        mirrored = layer.weight[after.order][:, before.order] * after.sign[:, None] * before.sign
        layer.weight.add_(mirrored).mul_(gain)
        layer.bias.add_(layer.bias[after.order] * after.sign).mul_(gain)
        before = after
    if model.distribution is not None:
        for spread in model.distribution.parameters():
            spread.add_(spread[before.order]).mul_(0.5)
