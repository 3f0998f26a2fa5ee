"""Each leg against the base."""

from torch import Tensor

from safemind.common.linalg import cross, dot
from safemind.model.rigid_body import Points


def inverse_leg_jacobians(feet: Points, standing_height: float) -> Tensor:
    """From a foot's small displacement to its own leg's joints, (B, 4, 3, 3).

    It is Cramer's rule, damped where the knee is straight.
    """
    # Each joint moves one foot, so the sum over the feet picks that out. A row is then one joint's column.
    columns = feet.jacobian[..., 6:].sum(1).transpose(1, 2).reshape(-1, 4, 3, 3)
    adjugate = cross(columns[:, :, [1, 2, 0]], columns[:, :, [2, 0, 1]])
    volume, least_volume = dot(adjugate, columns)[..., 0], (0.1 * standing_height) ** 3
    return adjugate * (volume / (volume * volume + least_volume**2))[..., None, None]
