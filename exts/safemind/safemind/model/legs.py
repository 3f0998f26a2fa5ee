"""Each leg against the base."""

import torch
from torch import Tensor

from safemind.common.linalg import cross, dot
from safemind.model.rigid_body import Points


def inverse_leg_jacobians(feet: Points, standing_height: float) -> Tensor:
    """From a foot's small displacement to its own leg's joints, (B, 4, 3, 3).

    It is Cramer's rule, damped where the knee is straight.
    """
    legs = torch.stack([feet.jacobian[:, leg, :, 6 + 3 * leg : 9 + 3 * leg] for leg in range(4)], dim=1)
    hip, thigh, calf = legs.unbind(3)
    adjugate = torch.stack([cross(thigh, calf), cross(calf, hip), cross(hip, thigh)], dim=2)
    volume, least_volume = dot(adjugate[:, :, 0], hip), (0.1 * standing_height) ** 3
    return adjugate * (volume / (volume * volume + least_volume**2))[..., None, None]
