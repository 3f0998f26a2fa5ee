"""Lengthens or shortens a step that would end in a hole.

The foothold barrier sees a foot only where it is now, and its torque moves one by a centimetre or two. So the shield
also learns each leg's rhythm as it walks, foresees where a swing will end, and moves that leg's targets ahead or back.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from safemind.barriers.tilt import level_axes
from safemind.dynamics import State
from safemind.filter.safety_filter import Trace
from safemind.linalg import Constants, cross, dot, matvec
from safemind.robots import Robot
from safemind.terrains.scan import HOLE_DEPTH, SCAN_SHAPE, scan_axes

_SHIFTS = 0.4 * np.arange(-6, 7)
_NEAR, _CLEAR = 0.7, 1.6
"""A point in a hole rules out what is this near, and no longer matters this far off. All are in the scan's cells."""
_DANGER_PRICE, _CHANGE_PRICE, _AHEAD_BONUS = 6.0, 0.8, 0.01
_GAIN, _SHIFT_TIME, _FADE_TIME, _SPEED_TIME = 0.65, 0.06, 0.15, 0.1
_LIFTED, _SHORTEST_SWING, _LONGEST_SWING, _LEARNING = 0.012, 0.062, 0.5, 0.4
_LARGEST = 0.6
"""[rad]"""


class Footing(Constants):
    MEMORY = {"air_time": 4, "swing_time": 4, "reach": 4, "wanted_shift": 4, "shift": 4, "speed": 1, "leg_offsets": 12}
    """`swing_time` and `reach` are against the robot's own. `leg_offsets` is for the next tick's targets."""

    def __init__(self, robot: Robot) -> None:
        super().__init__()
        ahead, left = scan_axes(robot)
        self.cell, self.depth = float(ahead[1] - ahead[0]), HOLE_DEPTH * robot.standing_height
        self.ahead, self.left, self.shifts = (
            self.constant(cells) for cells in (ahead / self.cell, left / self.cell, _SHIFTS)
        )
        self.stance, self.swing_time = self.constant(robot.default_foot_pos[:, 0]), 0.45 / robot.spec.gait_frequency
        self.least_volume = (0.1 * robot.standing_height) ** 3

    def forward(self, state: State, trace: Trace, past: Mapping[str, Tensor], dt: Tensor) -> dict[str, Tensor]:
        """The next tick's part of the memory."""
        ahead, left = level_axes(trace.up)
        speed = past["speed"] + (state.base_lin_vel[:, :1] - past["speed"]) * (dt / _SPEED_TIME)
        learns = _LEARNING * state.foot_contact * (past["air_time"] > _SHORTEST_SWING).to(dt.dtype)
        swing_time = past["swing_time"] + learns * (past["air_time"] - self.swing_time - past["swing_time"])
        reach = past["reach"] + learns * (matvec(trace.feet, ahead) - past["shift"] - self.stance - past["reach"])
        air_time = (past["air_time"] + dt).clamp(max=_LONGEST_SWING) * (1 - state.foot_contact)
        landing = self.stance + reach + speed * (self.swing_time + swing_time - air_time).relu()

        danger = self._danger(state, trace, landing / self.cell, matvec(trace.feet, left) / self.cell)
        change = (self.shifts - past["wanted_shift"][..., None]).abs()
        cost = _DANGER_PRICE * danger + _CHANGE_PRICE * change + (self.shifts.abs() - _AHEAD_BONUS * self.shifts)
        swings = air_time > _LIFTED
        wanted = torch.where(swings, torch.where(cost == cost.amin(2, keepdim=True), self.shifts, -1e3).amax(2), 0.0)
        pace = torch.where(swings, dt / _SHIFT_TIME, dt / _FADE_TIME)
        shift = past["shift"] + (_GAIN * self.cell * wanted - past["shift"]) * pace

        # Cramer's rule, damped where the knee is straight.
        hip, thigh, calf = trace.leg_jacobian.unbind(3)
        adjugate = torch.stack([cross(thigh, calf), cross(calf, hip), cross(hip, thigh)], dim=2)
        volume = dot(adjugate[:, :, 0], hip)
        size = shift * volume / (volume * volume + self.least_volume**2)
        offsets = (matvec(adjugate, ahead[:, None]) * size[..., None]).flatten(1).clamp(-_LARGEST, _LARGEST)
        return dict(zip(self.MEMORY, (air_time, swing_time, reach, wanted, shift, speed, offsets), strict=True))

    def _danger(self, state: State, trace: Trace, landing: Tensor, side: Tensor) -> Tensor:
        """From 0 to 1, for each foot and each shift."""
        assert state.terrain_heights is not None
        heights = state.terrain_heights.reshape(-1, *SCAN_SHAPE).transpose(1, 2)
        known = heights.abs() < 1e3
        deep = known & (heights < -(trace.height[:, None, None] + self.depth))
        weights = (-(self.left - side[..., None]).square()).exp()
        holes = (weights @ deep.to(side.dtype)) / (weights @ known.to(side.dtype) + 0.01)
        distance = (landing[..., None, None] + (self.shifts[:, None] - self.ahead)).abs()
        return (((_CLEAR - distance) / (_CLEAR - _NEAR)).clamp(0, 1) * holes[:, :, None]).amax(3)
