"""A foot in contact slides slower than `max_slip_speed`.

In the model a stance foot cannot slide, so the constraint acts on its cause: the friction reserve  μ f_n − |f_t|. A
correction may spend the reserve but never deepen a deficit, and a loaded foot that is sliding must win the deficit
back. An absolute cone would stop a foot from ever unloading, and so from lifting.
"""

import torch
from torch import Tensor

from safemind.barriers import Arrival, Context, InputBarrier, InputConstraints
from safemind.common.linalg import dot, matvec, norm, vecmat
from safemind.model import GRAVITY
from safemind.robots import Robot

_LOADED = 0.4
"""Of a quarter of the robot's weight."""


class Slip(InputBarrier):
    name = "slip"
    by_default = False
    size = 4

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.unit = robot.mass * GRAVITY / 4

    def forward(self, context: Context, arrival: Arrival, targets: Tensor) -> InputConstraints:
        dynamics, normal, torque = context.dynamics, context.ground.normal[:, None], arrival.torque(targets)
        velocity = matvec(dynamics.sole_jacobian, context.state.velocity()[:, None])
        sliding = norm(velocity - dot(velocity, normal)[..., None] * normal) / context.settings.max_slip_speed

        force = (dynamics.force_drift + matvec(dynamics.force_gain, torque[:, None])) / self.unit
        load = dot(force, normal)
        shear = force - load[..., None] * normal
        face = context.settings.friction * normal - shear / norm(shear, floor=0.05)[..., None]
        reserve = dot(face, force)
        recovered = (2 * sliding - 1).clamp(0, 1) * (load > _LOADED).to(load.dtype)
        return InputConstraints(
            h=1 - sliding * context.state.foot_contact,
            gain=vecmat(face / self.unit, dynamics.force_gain),
            bound=torch.clamp(reserve, max=0) * (1 - recovered) - reserve,
        )
