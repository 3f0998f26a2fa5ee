"""The true ground, for rewards, the critic and the simulated terrain scan. The filter never reads it directly."""

from typing import Any

import torch
from torch import Tensor

from safemind_tasks.courses import CourseGrid


def ground_at(env: Any, layer: str, xy_w: Tensor) -> Tensor:
    """At (N, k, 2) points. Without courses, the ground is level with each environment's origin."""
    if isinstance(env.scene.terrain, CourseGrid):
        return env.scene.terrain.at(layer, xy_w)
    return env.scene.env_origins[:, 2:].expand(xy_w.shape[:2])


def around_base(asset: Any, points: Tensor) -> Tensor:
    """(k, 2) points ahead of the base and to its left, as (N, k, 2) points of the world."""
    angle = asset.data.heading_w.torch[:, None]
    cos, sin, (ahead, left) = angle.cos(), angle.sin(), points.unbind(1)
    return asset.data.root_link_pos_w.torch[:, None, :2] + torch.stack(
        [cos * ahead - sin * left, sin * ahead + cos * left], 2
    )


def relative_heights(env: Any, asset: Any, points: Tensor, layer: str = "height") -> Tensor:
    """The ground's height less the base's, at points as in `around_base`."""
    return ground_at(env, layer, around_base(asset, points)) - asset.data.root_link_pos_w.torch[:, 2:]
