"""The whole shield: the filter, and a stepper that stands in for the policy while the body is in danger.

Torques on the stance legs can hold a pushed body level for a while, but only a step takes its velocity away.
So on an alarm the stepper's targets replace the policy's, until the robot has been calm for a while. Either way the
targets then go through the filter. With terrain heights, `Footing` first moves the policy's steps off holes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.layout import Layout
from safemind.common.linalg import Constants, all_finite
from safemind.common.status import QPStatus
from safemind.dynamics import State
from safemind.robots import load_robot
from safemind.shield.filter import FilterOutput, SafetyFilter
from safemind.shield.filter.barrier_set import BODY
from safemind.shield.recovery.alarm import Alarm
from safemind.shield.recovery.footing import Footing
from safemind.shield.recovery.shove import MEMORY as SHOVE_MEMORY
from safemind.shield.recovery.shove import Shove, feel_shove
from safemind.shield.recovery.stepper import PERIOD, VELOCITY_TIME, Stepper

_CALM_TIME = 0.8
_ABOVE_LIMIT = 0.17
"""It steps this far over `min_height`, as a share of the standing height. A low body is harder to tip."""
_HEIGHT_TIME = 0.5
_LEVEL = 0.05
"""Ground whose heights have a larger standard deviation is left to a policy that can see it. Likewise a share."""
_HEADROOM = 0.02
"""A policy that walks this much lower than the ceiling is left to it. A share of the standing height."""
_MEMORY = {"hold": 1, "wait": 1, "clock": 2, "stepping": 12, "sent": 12, "lagged": 3, "height": 1}


class GuardOutput(NamedTuple):
    filtered: FilterOutput
    recovering: Tensor
    """1 while the stepper is in control, (B,)."""
    memory: Tensor


class Guard(Constants):
    """With no `stepper`, the policy always keeps the legs."""

    def __init__(self, safety_filter: SafetyFilter, stepper: Stepper | None) -> None:
        super().__init__()
        self.filter, self.stepper = safety_filter, stepper
        self.standing_height = load_robot(safety_filter.cfg.robot).standing_height
        self.alarm = Alarm(safety_filter.barriers, self.standing_height)
        self.lets_step = self.constant([not barrier.hinders_stepping for barrier in safety_filter.barriers.members])
        self.is_body = self.constant([name in BODY for name in safety_filter.barriers.names])
        self.footing = Footing(load_robot(safety_filter.cfg.robot)) if safety_filter.cfg.terrain else None
        own = SHOVE_MEMORY | (_MEMORY | Alarm.MEMORY if stepper else {}) | (Footing.MEMORY if self.footing else {})
        self.memory_layout = Layout({"filter": safety_filter.memory_layout.size} | own)

    def initial_memory(self, batch: int) -> Tensor:
        return self.lets_step.new_zeros(batch, self.memory_layout.size)

    def forward(
        self, state: State, goal: Tensor, targets: Tensor, memory: Tensor, settings: Tensor, enforced: Tensor
    ) -> GuardOutput:
        """`goal` is the policy's velocity command, NaN if it is unknown, and then a ceiling on the base's height."""
        past, values = self.memory_layout.split(memory), self.filter.settings_layout.split(settings)
        if self.footing:
            targets = targets + past["leg_offsets"] * values["footing"]
        shove = feel_shove(state, goal[:, :3], past, values["dt"], self.standing_height)
        # To hold a shoved body level is to keep its policy from stepping.
        on_policy = enforced * (1 - shove.upset * self.is_body)
        if self.stepper:
            output, engaged, parts = self._with_stepper(
                state, shove, goal[:, 3:], targets, past, settings, on_policy, enforced * self.lets_step
            )
        else:
            output = self.filter(state, targets, past["filter"], settings, on_policy, shove.upset)
            engaged, parts = torch.zeros_like(targets[:, :1]) > 0, {}
        if self.footing:
            parts |= self.footing(state, output.trace, past, values["dt"])
        good = (output.status != int(QPStatus.INVALID_INPUT))[:, None]
        parts = {name: torch.where(good, part, 0.0) for name, part in (parts | shove.memory).items()}
        memory = self.memory_layout.join(parts | {"filter": output.memory})
        return GuardOutput(output, (engaged & good)[:, 0].to(memory.dtype), memory)

    def _with_stepper(
        self,
        state: State,
        shove: Shove,
        ceiling: Tensor,
        targets: Tensor,
        past: dict[str, Tensor],
        settings: Tensor,
        on_policy: Tensor,
        on_stepper: Tensor,
    ) -> tuple[FilterOutput, Tensor, dict[str, Tensor]]:
        """With whether the stepper is in control, and its part of the next memory.

        `on_policy` and `on_stepper` are the barriers that are enforced on each.
        """
        assert self.stepper is not None
        values, stepper = self.filter.settings_layout.split(settings), self.stepper
        dt, started, engaged = values["dt"], past["age"] > 0, past["hold"] > 0
        command, ceiling = shove.command, ceiling / self.standing_height

        due, clock = past["wait"] < dt / 2, torch.where(engaged, past["clock"], stepper.clock_of(state))
        low_stance = values["min_height"] / self.standing_height + _ABOVE_LIMIT + torch.zeros_like(ceiling)
        own_goal = torch.cat([command, torch.minimum(low_stance, ceiling)], dim=1)
        sensed = stepper.observe(state, own_goal, past["sent"], clock, past["lagged"], values["kp"], values["kd"])
        stepping = torch.where(due, stepper.targets(stepper.network(sensed), values["kp"]), past["stepping"])
        # A policy that has failed must show in the status even while it is not in control.
        chosen = torch.where(engaged & all_finite(targets)[:, None], stepping, targets)
        output = self.filter(
            state, chosen, past["filter"], settings, torch.where(engaged, on_stepper, on_policy), shove.upset
        )

        alarmed, watching = self.alarm(shove, output, engaged, past, values)
        if self.footing:
            alarmed = alarmed & self._is_level(state)
        height = output.trace.height[:, None] / self.standing_height
        usual_height = torch.where(
            engaged, past["height"], past["height"] + (height - past["height"]) * dt / _HEIGHT_TIME
        )
        needed = ((alarmed & (values["alarm"] > 0)) | (ceiling < past["height"] + _HEADROOM)) & (values["recovery"] > 0)
        # As in its training, the stepper's lagged velocity moves only when it acts.
        lag = torch.where(engaged, due.to(dt.dtype) * (1 - math.exp(-PERIOD / VELOCITY_TIME)), dt / VELOCITY_TIME)
        parts = watching | {
            "hold": torch.where(needed, _CALM_TIME, past["hold"] - dt).clamp(min=0),
            "wait": torch.where(engaged, past["wait"] - dt + PERIOD * due.to(dt.dtype), 0.0),
            "clock": stepper.advanced(clock, dt),
            "stepping": stepping,
            "sent": output.targets,
            "lagged": past["lagged"] + (state.base_lin_vel - past["lagged"]) * lag,
            "height": torch.where(started, usual_height, height),
        }
        return output, engaged, parts

    def _is_level(self, state: State) -> Tensor:
        """True where nothing is known."""
        assert state.terrain_heights is not None
        known = state.terrain_heights.abs() < 1e3
        heights = torch.where(known, state.terrain_heights, 0.0)
        count = known.to(heights.dtype).sum(1, keepdim=True).clamp(min=1)
        offsets = torch.where(known, heights - heights.sum(1, keepdim=True) / count, 0.0)
        return (offsets * offsets).sum(1, keepdim=True) < count * (_LEVEL * self.standing_height) ** 2
