"""The base's height over the local ground:  h = (height − min_height) / (a quarter of the standing height)."""

from torch.nn.functional import pad

from safemind.barriers import Context, StateBarrier, StateRows
from safemind.common.linalg import cross, matvec
from safemind.robots import Robot

_NOISE = 0.002
"""[m]"""


class Height(StateBarrier):
    name = "height"
    size = 1
    softness = 0.05
    largest_margin = 0.15
    hinders_stepping = False

    def __init__(self, robot: Robot) -> None:
        super().__init__(robot)
        self.unit = robot.standing_height / 4

    def forward(self, context: Context) -> StateRows:
        state, direction = context.state, context.ground.normal[:, None] / self.unit
        return StateRows(
            h=(context.ground.height[:, None] - context.settings.min_height) / self.unit,
            rate=matvec(direction, state.base_lin_vel),
            jacobian=pad(direction, (0, 15)),
            drift=matvec(direction, cross(state.base_ang_vel, state.base_lin_vel)),
            noise=_NOISE / self.unit,
        )
