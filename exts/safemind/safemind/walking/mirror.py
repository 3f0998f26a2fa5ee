"""Ties a network's weights so that a mirrored observation gives the mirrored action, exactly.

Hidden units come in pairs that swap under the mirror. Each sample then teaches both sides at no extra cost, and unlike
data augmentation it leaves PPO's probability ratios valid. The layers stay plain `Linear`s.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from rsl_rl.models import MLPModel
from torch import Tensor, nn

from safemind.robots import Robot
from safemind.terrains.scan import SCAN_POINTS, SCAN_SHAPE
from safemind.walking.observed_limits import OBSERVED_SIZE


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

    def picked(self, entries: list[int]) -> "Mirror | None":
        """For `vector[entries]`, unless those lack some entry's mirror image."""
        images = self.order[entries].tolist()
        if {*images} - {*entries}:
            return None
        return Mirror(self.order.new_tensor([entries.index(image) for image in images]), self.sign[entries])


def term_mirrors(robot: Robot, device: str | torch.device = "cpu") -> dict[str, Mirror]:
    """The left-right mirror of each kind of observation."""

    def mirror(order: Any, sign: Any) -> Mirror:
        return Mirror(torch.tensor(order, device=device), torch.tensor(sign, device=device).float())

    joints, vector, feet = mirror(*robot.mirror()), mirror([0, 1, 2], [1, -1, 1]), mirror([1, 0, 3, 2], [1] * 4)
    by_kind = OBSERVED_SIZE - 12
    scan_order = [*np.arange(SCAN_POINTS).reshape(SCAN_SHAPE)[:, ::-1].ravel().tolist(), SCAN_POINTS]
    return {
        "base_lin_vel": vector,
        "base_ang_vel": mirror([0, 1, 2], [-1, 1, -1]),
        "projected_gravity": vector,
        "command": mirror([0, 1, 2], [1, -1, -1]),
        "joint_pos": joints,
        "joint_vel": joints,
        "last_action": joints,
        "gait_clock": mirror([0, 1], [-1, -1]),
        "limits": Mirror.joined([mirror([*range(by_kind)], [1] * by_kind), joints._replace(sign=joints.sign.abs())]),
        "base_height": mirror([0], [1]),
        "terrain_scan": mirror(scan_order, [1] * len(scan_order)),
        "foot_height": feet,
        "foot_contact": feet,
        "privileged": Mirror.joined([mirror([0], [1]), feet, feet]),
    }


def with_cadence(joints: Mirror) -> Mirror:
    """The mirror of an action whose last entry is the cadence."""
    return Mirror.joined([joints, Mirror(joints.order.new_zeros(1), joints.sign.new_ones(1))])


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
    tie_layers(model.mlp, before, output, gain)
    if model.distribution is not None and output:
        for spread in model.distribution.parameters():
            spread.add_(spread[output.order]).mul_(0.5)


@torch.no_grad()
def tie_layers(network: nn.Sequential, before: Mirror, output: Mirror | None, gain: float = 0.5) -> None:
    """The same for a bare perceptron, whose inputs have the mirror `before`."""
    layers = [layer for layer in network if isinstance(layer, nn.Linear)]
    for layer in layers:
        swap = torch.arange(layer.out_features, device=before.order.device).flip(0)
        after = Mirror(swap, torch.ones_like(layer.bias))
        if layer is layers[-1]:
            after = output or after._replace(order=swap.flip(0))
        mirrored = layer.weight.index_select(0, after.order).index_select(1, before.order)
        mirrored *= after.sign[:, None] * before.sign
        layer.weight.add_(mirrored).mul_(gain)
        layer.bias.add_(layer.bias[after.order] * after.sign).mul_(gain)
        before = after
