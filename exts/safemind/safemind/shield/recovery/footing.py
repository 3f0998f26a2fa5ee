"""Moves a step that would end in a hole or on an edge.

The foothold barrier sees a foot only where it is now, and its torque moves one by a centimetre or two. So the shield
also learns each leg's rhythm as it walks, foresees where a swing will end, and moves that leg's targets: ahead or back,
and then to the side. A foot that drops into a hole all the same is pulled up out of it. The runtime takes `leg_offsets`
out of the joint positions that the policy is shown, since a policy that feels the shift undoes it.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from safemind.barriers.tilt import level_axes
from safemind.common.linalg import Constants, matvec
from safemind.dynamics import GRAVITY, State
from safemind.robots import Robot
from safemind.shield.filter.output import Trace
from safemind.shield.recovery.survey import Survey

_SHIFTS = 0.4 * np.arange(-7, 8), 0.4 * np.arange(-5, 6)
"""Ahead and to the left, in the scan's cells."""
_HOLE_PRICE, _EDGE_PRICE, _CHANGE_PRICE, _BACK_BONUS, _SIDE_PRICE = 6.0, 3.0, 0.8, 0.1, 1.3
"""Against that of a shift of one cell ahead."""
_EDGE_REACH = 0.9
"""A longer shift earns nothing by clearing an edge. On stairs, those trip even a policy that was trained with them."""
_INWARD_GAIN = 0.7
"""A leg that moves in under the body is given this share of the shift. One that stretches out needs all of it."""
_SHIFT_TIME, _FADE_TIME, _SPEED_TIME = 0.33, 0.83, 0.25
_PULL_TIME, _PULL_RISE_TIME = 0.67, 0.17
"""Those times are in √(standing height / g)."""
_SKID, _SUNK, _PULL = 0.03, 0.06, 0.4
"""In standing heights: how far a foot slides as it lands, how deep it is once trapped, and how far it is raised."""
_OVER_HOLE = 0.2
_LIFTED, _SHORTEST_SWING, _LONGEST_SWING, _LEARNING = 0.012, 0.062, 0.5, 0.4
_LARGEST = 0.6
"""[rad]"""

Named = Mapping[str, Tensor]


class Footing(Constants):
    MEMORY = {
        **dict.fromkeys(("air_time", "swing_time", "trapped", "lift"), 4),
        **dict.fromkeys(("reach", "wanted_shift", "shift"), 8),
        "speed": 2,
        "leg_offsets": 12,
    }
    """Those of 8 are ahead and then to the left. `swing_time` and `reach` are against what is expected. `leg_offsets`
    is for the next tick's targets."""

    def __init__(self, robot: Robot) -> None:
        super().__init__()
        self.survey = Survey(robot)
        self.shifts_ahead, self.shifts_left = (self.constant(shifts) for shifts in _SHIFTS)
        self.stance, self.swing_time = self.constant(robot.default_foot_pos[:, :2].T), 0.45 / robot.spec.gait_frequency
        self.length, self.time = robot.standing_height, math.sqrt(robot.standing_height / GRAVITY)
        self.skid, self.foot_radius = self.constant([[_SKID * self.length], [0.0]]), robot.foot_radius

    def forward(self, state: State, trace: Trace, past: Named, settings: Named) -> dict[str, Tensor]:
        """The next tick's part of the memory."""
        assert state.terrain_heights is not None
        dt, cell, axes = settings["dt"], self.survey.cell, torch.stack(level_axes(trace.up), dim=1)
        place, step = axes @ trace.feet.transpose(1, 2), dt / self.time
        landing, memory = self._foresee(state, place, past, dt)
        swings = memory["air_time"] > _LIFTED
        edge_price = _EDGE_PRICE * settings["avoid_edges"] + torch.zeros_like(place[:, :1, :1])
        feet = place / cell, landing / cell, _by_axis(past["wanted_shift"]), memory["speed"], edge_price
        best, over_hole, rim = self._read_scan(state.terrain_heights, trace.height, *feet)

        aim, shift = torch.where(swings[:, None], best, 0.0), _by_axis(past["shift"])
        gain = torch.where(aim * self.stance > 0, torch.ones_like(aim), _INWARD_GAIN)
        shift = (
            shift + (gain * cell * aim - shift) * torch.where(swings, step / _SHIFT_TIME, step / _FADE_TIME)[:, None]
        )

        sunk = matvec(trace.feet, trace.up) - rim < self.foot_radius - _SUNK * self.length
        trapped = torch.where(sunk & (over_hole > _OVER_HOLE), _PULL_TIME, past["trapped"] - step).relu()
        pull = _PULL * self.length * (trapped > 0).to(dt.dtype)
        lift = past["lift"] + (pull - past["lift"]) * (step / _PULL_RISE_TIME)

        motion = shift.transpose(1, 2) @ axes + trace.up[:, None] * lift[..., None]
        offsets = matvec(trace.inverse_leg_jacobians, motion).clamp(-_LARGEST, _LARGEST)
        moves = {"wanted_shift": aim, "shift": shift, "trapped": trapped, "lift": lift, "leg_offsets": offsets}
        return memory | {name: values.flatten(1) for name, values in moves.items()}

    def _read_scan(
        self,
        heights: Tensor,
        height: Tensor,
        place: Tensor,
        landing: Tensor,
        last: Tensor,
        speed: Tensor,
        price: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each foot's cheapest shift, and what `Survey.under` gives. Places are in cells, and `price` is an edge's."""
        ground, best = self.survey(heights, height), list(last.unbind(1))
        for axis, shifts in enumerate((self.shifts_ahead, self.shifts_left)):
            along, across = landing[:, axis, :, None] + shifts, landing[:, 1 - axis] + best[1 - axis]
            holes, edges = self.survey.dangers(ground, axis, along, across, speed[:, axis : axis + 1])
            unshifted = (edges * (shifts == 0).to(edges.dtype)).sum(2, keepdim=True)
            edges = torch.where(shifts.abs() < _EDGE_REACH, edges, torch.maximum(edges, unshifted))
            effort = _SIDE_PRICE * shifts.abs() if axis else shifts.abs() + _BACK_BONUS * shifts
            change = _CHANGE_PRICE * (shifts - last[:, axis, :, None]).abs()
            cost = torch.maximum(_HOLE_PRICE * holes, price * edges) + change + effort
            best[axis] = torch.where(cost == cost.amin(2, keepdim=True), shifts, -1e3).amax(2)
        return torch.stack(best, dim=1), *self.survey.under(ground, place, height, speed[:, :1])

    def _foresee(self, state: State, place: Tensor, past: Named, dt: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Where each foot will land, (B, 2, 4), against where the base is now; and what is learned of the gait."""
        speed = past["speed"] + (state.base_lin_vel[:, :2] - past["speed"]) * (dt / self.time / _SPEED_TIME)
        # A pushed robot steps for its capture point, so the step changes within the swing.
        expected, reach = self.stance + self.time * speed[..., None], _by_axis(past["reach"])
        learns = _LEARNING * state.foot_contact * (past["air_time"] > _SHORTEST_SWING).to(dt.dtype)
        swing_time = past["swing_time"] + learns * (past["air_time"] - self.swing_time - past["swing_time"])
        reach = reach + learns[:, None] * (place - _by_axis(past["shift"]) - expected - reach)
        air_time = (past["air_time"] + dt).clamp(max=_LONGEST_SWING) * (1 - state.foot_contact)
        travel = speed[..., None] * (self.swing_time + swing_time - air_time).relu()[:, None]
        memory = {"air_time": air_time, "swing_time": swing_time, "reach": reach.flatten(1), "speed": speed}
        return expected + reach + self.skid + travel, memory


def _by_axis(values: Tensor) -> Tensor:
    return values.reshape(-1, 2, 4)
