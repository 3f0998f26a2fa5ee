"""When the stepper must take over: a body barrier is about to be crossed, or the robot has been shoved.

A shove is the part of the velocity that neither the command nor the robot's recent motion explains. One step can
absorb a shove of `step_reach` over the fall time √(height / g). The alarm comes earlier by what an acceleration of
κσ would add before that step lands, but never so early that the gait's own swaying would set it off.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from safemind.common.linalg import Constants, norm
from safemind.dynamics import GRAVITY, State
from safemind.shield.filter import FilterOutput
from safemind.shield.filter.barrier_set import BarrierSet

_BODY = ("roll", "pitch", "height")
_LOOK, _LANDING = 0.12, 1.5
"""In fall times: how far ahead the body's barriers are read, and how long a step takes to act."""
_LARGEST_DOUBT = 0.05
"""The most that κσ takes from a body barrier here. The filter's own rows act long before."""
_SWAYS, _SWAY_TIME = 4.0, 4.0
"""A shove must exceed this many times the gait's own, taken as an RMS over this long [s]."""
_USUAL_TIME, _SETTLING = 0.5, 0.3


class Alarm(Constants):
    MEMORY = {"age": 1, "usual": 3, "sway_power": 1}

    def __init__(self, barriers: BarrierSet, standing_height: float) -> None:
        super().__init__()
        names = [barrier.name for barrier in barriers.on_state for _ in range(barrier.size)]
        self.rows_of = self.constant(barriers.state_rows_of.tolist())
        self.is_body = self.constant([name in _BODY for name in names])
        self.support_mean = self.constant([[(name == "support") / max(1, names.count("support"))] for name in names])
        self.fall_time = math.sqrt(standing_height / GRAVITY)

    def forward(
        self,
        state: State,
        command: Tensor,
        output: FilterOutput,
        engaged: Tensor,
        past: Mapping[str, Tensor],
        settings: Mapping[str, Tensor],
        window: Tensor,
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Whether it sounds, (B, 1), and the next tick's part of the memory."""
        trace, dt = output.trace, settings["dt"]
        doubt, look = (output.kappa @ self.rows_of) * trace.ahead.sigma, _LOOK * self.fall_time
        ahead = trace.h + look * trace.rate - (doubt * (window * look)).clamp(max=_LARGEST_DOUBT)
        ahead = (ahead * self.is_body).amin(1, keepdim=True)

        planar = torch.cat([state.base_lin_vel[:, :2], state.base_ang_vel[:, 2:]], dim=1)
        usual = torch.where(past["age"] > 0, past["usual"], planar)
        explained = torch.minimum(torch.maximum(planar, torch.minimum(usual, command)), torch.maximum(usual, command))
        shove = norm((planar - explained)[:, :2])[:, None]
        bearable = settings["step_reach"] * (1 / self.fall_time - _LANDING * (doubt @ self.support_mean))
        ordinary = (_SWAYS * past["sway_power"].sqrt()).clamp(min=settings["least_shove"])
        sounds = (ahead < -settings["least_breach"]) | (shove > torch.maximum(bearable, ordinary))
        # Capped, or a shove would raise its own threshold as it grew.
        sway_power = past["sway_power"] + (torch.minimum(shove, ordinary / 2).square() - past["sway_power"]) * (
            dt / _SWAY_TIME
        )
        return sounds & (past["age"] > _SETTLING), {
            "age": (past["age"] + dt).clamp(max=2 * _SETTLING),
            "usual": usual + (planar - usual) * (dt / _USUAL_TIME),
            "sway_power": torch.where(engaged, past["sway_power"], sway_power),
        }
