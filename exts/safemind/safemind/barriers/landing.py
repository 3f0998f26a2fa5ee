"""A swing foot slows as it nears the ground:  h = 1 + (gradient × height − speed) / max_slip_speed.

Most slips are feet that land too fast, and most scuffs are feet that speed up too low. By the time either shows, a
delayed actuator cannot undo it, so this constraint acts on the approach.
"""

import math

from safemind.barriers import Context, StateBarrier, StateRows
from safemind.common.linalg import dot, matvec, norm, vecmat
from safemind.model import GRAVITY
from safemind.robots import Robot

_LEAD = 0.015
"""The height is taken this far ahead, so that lifting the foot is also a way to comply [s]."""


class Landing(StateBarrier):
    name = "landing"
    by_default = False
    size = 4
    order = 1
    alpha = 60.0
    softness = 1.0
    largest_margin = 0.3

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.gradient = 10 * math.sqrt(GRAVITY / robot.standing_height)

    def forward(self, context: Context) -> StateRows:
        feet, normal, limit = context.motion.feet, context.ground.normal, context.settings.max_slip_speed
        rise = matvec(feet.velocity, normal)
        along = feet.velocity - rise[..., None] * normal[:, None]
        speed, height = norm(along, floor=0.1), context.ground.clearance + _LEAD * rise
        above = (height > 0).to(rise.dtype)
        gradient = self.gradient * above
        direction = ((_LEAD * gradient)[..., None] * normal[:, None] - along / speed[..., None]) / limit
        h = 1 + (gradient * height - speed) / limit
        return StateRows(
            h=h,
            jacobian=vecmat(direction, feet.jacobian),
            drift=dot(direction, feet.drift) + gradient * rise / limit,
            mode=(2 * above - 1) * (1 - context.state.foot_contact),
        )
