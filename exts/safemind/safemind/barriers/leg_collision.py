"""The distance between neighbouring shanks, each a segment from knee to foot, stays above `min_leg_distance`."""

import torch
from torch import Tensor

from safemind.barriers import Context, StateBarrier, StateRows
from safemind.common.linalg import dot, norm, vecmat
from safemind.robots import Robot


class LegCollision(StateBarrier):
    """The closest points are taken as fixed to the shanks: exact for ḣ, and close for ḧ."""

    name = "leg_collision"
    by_default = False
    size = 4
    alpha = 50.0

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.unit = robot.standing_height / 3
        eye = torch.eye(4).numpy()
        self.first, self.second = self.constant(eye[[0, 2, 0, 1]]), self.constant(eye[[1, 3, 2, 3]])

    def forward(self, context: Context) -> StateRows:
        knees, feet = context.motion.knees, context.motion.feet
        shanks = feet.position - knees.position
        s, t = _closest(self.first @ shanks, self.second @ shanks, (self.first - self.second) @ knees.position)
        on_feet = s[..., None] * self.first - t[..., None] * self.second
        on_knees = self.first - self.second - on_feet
        gap, speed, jacobian, drift = (
            on_knees @ knee.flatten(2) + on_feet @ foot.flatten(2) for knee, foot in zip(knees, feet, strict=True)
        )
        distance = norm(gap, floor=1e-3)
        direction = gap / (distance[..., None] * self.unit)
        return StateRows(
            h=(distance - context.settings.min_leg_distance) / self.unit,
            rate=dot(direction, speed),
            jacobian=vecmat(direction, jacobian.reshape(-1, 4, 3, 18)),
            drift=dot(direction, drift),
        )


def _closest(a: Tensor, b: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """The s and t in [0, 1] that minimise |offset + s a − t b|. A tiny ridge picks one pair on parallel segments."""
    aa, ab, bb, ao, bo = dot(a, a), dot(a, b), dot(b, b), dot(a, offset), dot(b, offset)
    s = ((ab * bo - ao * bb) / (aa * bb * 1.001 - ab * ab)).clamp(0, 1)
    t = ((ab * s + bo) / bb).clamp(0, 1)
    return ((ab * t - ao) / aa).clamp(0, 1), t
