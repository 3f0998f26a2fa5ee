"""A swing foot that travels faster than `swing_speed` stays `min_clearance` over the ground.

Tying the barrier to speed lets a foot land without the filter knowing the policy's gait.
"""

from safemind.barriers import Context, StateBarrier, StateRows
from safemind.common.linalg import dot, matvec, vecmat
from safemind.robots import Robot


class Clearance(StateBarrier):
    name = "clearance"
    by_default = False
    size = 4
    alpha = 80.0
    softness = 1.0

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.unit = robot.standing_height / 4

    def forward(self, context: Context) -> StateRows:
        feet, normal = context.motion.feet, context.ground.normal
        rise = matvec(feet.velocity, normal)
        fast = dot(feet.velocity, feet.velocity) - rise * rise > context.settings.swing_speed.square()
        return StateRows(
            h=(context.ground.clearance - context.settings.min_clearance) / self.unit,
            rate=rise / self.unit,
            jacobian=vecmat(normal[:, None] / self.unit, feet.jacobian),
            drift=matvec(feet.drift, normal) / self.unit,
            mode=fast.to(rise.dtype) * (1 - context.state.foot_contact),
        )
