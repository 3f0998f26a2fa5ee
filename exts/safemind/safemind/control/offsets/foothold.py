"""Foothold adaptation: an offset on the targets of a swing leg whose step would end in a hole or on an edge.

The foothold barrier sees a foot only where it is now, and its torque moves one by a centimetre or two. So the shield
also learns each leg's rhythm as it walks, predicts where a swing will end, and moves that leg's targets: ahead or back,
and then to the side. A foot that drops into a hole all the same is pulled up out of it. The control loop takes
`leg_offsets` out of the joint positions that the policy is shown, since a policy that feels the shift undoes it.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.barriers.tilt import level_axes
from safemind.common.linalg import Constants, matvec
from safemind.common.tracing import skippable
from safemind.control.offsets.survey import Survey
from safemind.model import GRAVITY, State
from safemind.projection.output import Trace
from safemind.robots import Robot
from safemind.settings import Parameters

_SHIFTS = 0.4 * np.arange(-7, 8), 0.4 * np.arange(-5, 6)
"""The candidates, ahead and to the left, in the scan's cells."""


@dataclass(frozen=True)
class FootholdCfg:
    period: float = 0.02
    """The scan is read this often, as no map is renewed faster [s]."""
    hole_cost: float = 6.0
    edge_cost: float = 3.0
    change_cost: float = 0.8
    ahead_cost: float = 0.1
    side_cost: float = 1.3
    """Those five are against the cost of a shift by one cell."""
    edge_reach: float = 0.9
    """A longer shift earns nothing by clearing an edge. On stairs, those trip even a policy that trained with them."""
    inward_gain: float = 0.7
    """A leg that moves in under the body is given this share of the shift. One that stretches out needs all of it."""
    shift_time: float = 0.33
    fade_time: float = 0.83
    speed_time: float = 0.25
    pull_time: float = 0.67
    pull_rise_time: float = 0.17
    """Those five are in √(standing height / g)."""
    skid: float = 0.03
    sunk: float = 0.06
    pull: float = 0.4
    """In standing heights: how far a foot slides as it lands, how deep it is once trapped, and how far it is raised."""
    over_hole: float = 0.2
    lifted: float = 0.012
    shortest_swing: float = 0.062
    longest_swing: float = 0.5
    """Those three are times in the air [s]."""
    learning_rate: float = 0.4
    """For each step."""
    largest: float = 0.6
    """[rad]"""


class GaitMemory(NamedTuple):
    """Those of 8 are each foot's, ahead and then to the left. The two in the middle are against what is expected."""

    air_time: Annotated[Tensor, 4]
    swing_time: Annotated[Tensor, 4]
    reach: Annotated[Tensor, 8]
    speed: Annotated[Tensor, 2]


class FootholdMemory(NamedTuple):
    gait: GaitMemory
    scan_wait: Tensor
    """Until the scan is next read [s]."""
    wanted_shift: Annotated[Tensor, 8]
    """[cells]"""
    shift: Annotated[Tensor, 8]
    trapped: Annotated[Tensor, 4]
    lift: Annotated[Tensor, 4]
    leg_offsets: Annotated[Tensor, 12]
    """For the next tick's targets [rad]."""


class FootholdAdapter(Constants):
    def __init__(self, robot: Robot, cfg: FootholdCfg) -> None:
        super().__init__()
        self.cfg, self.survey = cfg, Survey(robot)
        self.shifts_ahead, self.shifts_left = (self.constant(shifts) for shifts in _SHIFTS)
        self.stance, self.swing_time = self.constant(robot.default_foot_pos[:, :2].T), 0.45 / robot.spec.gait_frequency
        self.length, self.time = robot.standing_height, math.sqrt(robot.standing_height / GRAVITY)
        self.skid, self.foot_radius = self.constant([[cfg.skid * self.length], [0.0]]), robot.foot_radius

    def forward(self, state: State, trace: Trace, past: FootholdMemory, settings: Parameters) -> FootholdMemory:
        assert state.terrain_heights is not None
        cfg, dt, cell, axes = self.cfg, settings.dt, self.survey.cell, torch.stack(level_axes(trace.up), dim=1)
        place, step, shift = axes @ trace.feet.transpose(1, 2), dt / self.time, _by_axis(past.shift)
        landing, gait = self._predict_landing(state, place, shift, past.gait, dt)
        swings = gait.air_time > cfg.lifted
        edge_cost = cfg.edge_cost * settings.avoid_edges + torch.zeros_like(place[:, :1, :1])
        last = _by_axis(past.wanted_shift)
        feet = place / cell, landing / cell, last, gait.speed, edge_cost
        is_due = past.scan_wait < dt / 2
        best, over_hole, rim = skippable(is_due, self._read_scan(state.terrain_heights, trace.height, *feet))
        aim = torch.where(swings[:, None], torch.where(is_due[..., None], best, last), 0.0)
        gain = torch.where(aim * self.stance > 0, torch.ones_like(aim), cfg.inward_gain)
        rate = torch.where(swings, step / cfg.shift_time, step / cfg.fade_time)[:, None]
        shift = shift + (gain * cell * aim - shift) * rate
        sunk = matvec(trace.feet, trace.up) - rim < self.foot_radius - cfg.sunk * self.length
        trapped = torch.where(is_due & sunk & (over_hole > cfg.over_hole), cfg.pull_time, past.trapped - step).relu()
        pull = cfg.pull * self.length * (trapped > 0).to(dt.dtype)
        lift = past.lift + (pull - past.lift) * (step / cfg.pull_rise_time)
        motion = shift.transpose(1, 2) @ axes + trace.up[:, None] * lift[..., None]
        offsets = matvec(trace.inverse_leg_jacobians, motion).clamp(-cfg.largest, cfg.largest).flatten(1)
        wait = past.scan_wait - dt + cfg.period * is_due.to(dt.dtype)
        return FootholdMemory(gait, wait, aim.flatten(1), shift.flatten(1), trapped, lift, offsets * settings.footing)

    def _read_scan(
        self, heights: Tensor, height: Tensor, place: Tensor, landing: Tensor, last: Tensor, speed: Tensor, edge: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each foot's cheapest shift, and what `Survey.under` gives. Places are in cells, and `edge` is one's cost."""
        cfg, ground, best = self.cfg, self.survey(heights, height), list(last.unbind(1))
        for axis, shifts in enumerate((self.shifts_ahead, self.shifts_left)):
            along, across = landing[:, axis, :, None] + shifts, landing[:, 1 - axis] + best[1 - axis]
            holes, edges = self.survey.dangers(ground, axis, along, across, speed[:, axis : axis + 1])
            unshifted = (edges * (shifts == 0).to(edges.dtype)).sum(2, keepdim=True)
            edges = torch.where(shifts.abs() < cfg.edge_reach, edges, torch.maximum(edges, unshifted))
            effort = cfg.side_cost * shifts.abs() if axis else shifts.abs() + cfg.ahead_cost * shifts
            change = cfg.change_cost * (shifts - last[:, axis, :, None]).abs()
            cost = torch.maximum(cfg.hole_cost * holes, edge * edges) + change + effort
            best[axis] = torch.where(cost == cost.amin(2, keepdim=True), shifts, -1e3).amax(2)
        return torch.stack(best, dim=1), *self.survey.under(ground, place, height, speed[:, :1])

    def _predict_landing(
        self, state: State, place: Tensor, shift: Tensor, past: GaitMemory, dt: Tensor
    ) -> tuple[Tensor, GaitMemory]:
        """Where each foot will land, against where the base is now, (B, 2, 4) [m]."""
        cfg = self.cfg
        speed = past.speed + (state.base_lin_vel[:, :2] - past.speed) * (dt / self.time / cfg.speed_time)
        # A pushed robot steps for its capture point, so the step changes within the swing.
        expected, reach = self.stance + self.time * speed[..., None], _by_axis(past.reach)
        learns = cfg.learning_rate * state.foot_contact * (past.air_time > cfg.shortest_swing).to(dt.dtype)
        swing_time = past.swing_time + learns * (past.air_time - self.swing_time - past.swing_time)
        reach = reach + learns[:, None] * (place - shift - expected - reach)
        air_time = (past.air_time + dt).clamp(max=cfg.longest_swing) * (1 - state.foot_contact)
        travel = speed[..., None] * (self.swing_time + swing_time - air_time).relu()[:, None]
        return expected + reach + self.skid + travel, GaitMemory(air_time, swing_time, reach.flatten(1), speed)


def _by_axis(values: Tensor) -> Tensor:
    return values.reshape(-1, 2, 4)
