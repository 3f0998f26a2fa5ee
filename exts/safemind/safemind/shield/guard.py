"""The whole shield: the filter, and a stepper that stands in for the policy while the body is in danger.

Torques on the stance legs can hold a pushed body level for a while, but only a step takes its velocity away.
So the stepper's targets replace the policy's while it can still save the body, and until it has. Either way the
targets then go through the filter. With terrain heights, `Footing` first moves the policy's steps off holes
and edges, and `grip` holds back a foot that slides.
"""

from collections.abc import Mapping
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
from safemind.shield.filter.true_gains import TrueGains
from safemind.shield.recovery import grip
from safemind.shield.recovery.footing import Footing
from safemind.shield.recovery.shove import MEMORY as SHOVE_MEMORY
from safemind.shield.recovery.shove import feel_shove
from safemind.shield.recovery.stepper import Stepper
from safemind.shield.recovery.takeover import Takeover


class Given(NamedTuple):
    """The filter's arguments, as the guard chose them."""

    targets: Tensor
    enforced: Tensor
    upset: Tensor


class GuardOutput(NamedTuple):
    filtered: FilterOutput
    recovering: Tensor
    """1 while the stepper is in control, (B,)."""
    memory: Tensor
    given: Given


class Guard(Constants):
    """With no `stepper`, the policy always keeps the legs."""

    def __init__(self, safety_filter: SafetyFilter, stepper: Stepper | None) -> None:
        super().__init__()
        self.filter = safety_filter
        self.takeover = Takeover(stepper, safety_filter.barriers) if stepper else None
        self.standing_height = load_robot(safety_filter.cfg.robot).standing_height
        self.lets_step = self.constant([not barrier.hinders_stepping for barrier in safety_filter.barriers.members])
        self.is_body = self.constant([name in BODY for name in safety_filter.barriers.names])
        self.is_slip, self.is_torque, self.is_power = (
            self.constant([name == kind for name in safety_filter.barriers.names])
            for kind in ("slip", "torque", "power")
        )
        self.footing = Footing(load_robot(safety_filter.cfg.robot)) if safety_filter.cfg.terrain else None
        self.true_gains = TrueGains(load_robot(safety_filter.cfg.robot))
        own = SHOVE_MEMORY | grip.MEMORY | TrueGains.MEMORY | (self.takeover.memory_sizes if self.takeover else {})
        own |= Footing.MEMORY if self.footing else {}
        self.memory_layout = Layout({"filter": safety_filter.memory_layout.size} | own)

    def initial_memory(self, batch: int) -> Tensor:
        return self.lets_step.new_zeros(batch, self.memory_layout.size)

    def joint_offsets(self, memory: Tensor, footing: bool) -> Tensor:
        """What the posture and the footing will add to the next targets. A policy is shown its joints less this."""
        past = self.memory_layout.split(memory)
        posture = self.filter.memory_layout.split(past["filter"])["posture_offsets"]
        return posture + past["leg_offsets"] if footing and self.footing else posture

    def forward(
        self,
        state: State,
        goal: Tensor,
        targets: Tensor,
        memory: Tensor,
        settings: Tensor,
        enforced: Tensor,
        torque: Tensor | None = None,
    ) -> GuardOutput:
        """`goal` is the policy's velocity command, NaN if it is unknown, and then a ceiling on the base's height.

        `torque` is what the drives report, likewise NaN or None.
        """
        past, values = self.memory_layout.split(memory), self.filter.settings_layout.split(settings)
        targets = targets + past["grip_offsets"]
        if self.footing:
            targets = targets + past["leg_offsets"] * values["footing"]
        command, ceiling = goal.split([3, 1], dim=1)
        shove = feel_shove(state, command, past, values["dt"], self.standing_height)
        chosen, engaged, parts = targets, torch.zeros_like(ceiling) > 0, dict[str, Tensor]()
        if self.takeover:
            chosen, engaged, parts = self.takeover.choose(state, shove.command, ceiling, targets, past, values)
        grips = torch.maximum(values["grip"], (enforced * self.is_slip).sum(-1, keepdim=True)) * values["relief"]
        # To hold a shoved body level is to keep its policy from stepping.
        enforced = enforced * torch.where(engaged, self.lets_step, 1 - shove.upset * self.is_body)
        output = self.filter(state, chosen, past["filter"], settings, enforced, shove.upset, TrueGains.scales(past))
        filter_past = self.filter.memory_layout.split(past["filter"])
        held = self.filter.drives.held(filter_past, values["delay"])
        held = torch.where(filter_past["started"][..., None] > 0, held, output.targets[:, None])
        reported = state.joint_pos * torch.nan if torque is None else torque
        realised, gains = self.true_gains(state, reported, held, output.trace, past, values)
        output, parts = self._with_realised(output, realised, state, values), parts | gains
        if self.takeover:
            posed = targets + filter_past["posture_offsets"]
            parts |= self.takeover.decide(state, shove, ceiling, posed, output, past, values)
        parts |= grip.grip(state, output.trace, torch.where(engaged, 0.0, grips), past, values)
        has_gripped = (past["grip_offsets"].abs().amax(1, keepdim=True) > grip.NOTICEABLE) & ~engaged
        output = output._replace(binding=torch.maximum(output.binding, has_gripped.to(grips.dtype) * self.is_slip))
        if self.footing:
            parts |= self.footing(state, output.trace, past, values)
        good = (output.status != int(QPStatus.INVALID_INPUT))[:, None]
        # A refused tick teaches nothing, and ends no rescue. But it starts one if only the policy's targets were bad.
        calls_stepper = good | all_finite(state._replace(terrain_heights=None).packed())[:, None]
        kept = self.memory_layout.split(torch.where(memory.abs() < torch.inf, memory, 0.0))
        parts = {
            name: torch.where(calls_stepper if name in ("hold", "failing", "sent") else good, part, kept[name])
            for name, part in (parts | shove.memory).items()
        }
        memory = self.memory_layout.join(parts | {"filter": output.memory})
        return GuardOutput(
            output, (engaged & good)[:, 0].to(memory.dtype), memory, Given(chosen, enforced, shove.upset)
        )

    def _with_realised(
        self, output: FilterOutput, torque: Tensor, state: State, settings: Mapping[str, Tensor]
    ) -> FilterOutput:
        """The filter's margins on torque and power are those of what it asked for. These also count what was given."""
        limit = torch.minimum(settings["max_torque"], self.filter.rated_torque)
        power = (torque * state.joint_vel).abs().sum(1, keepdim=True)
        used = self.is_torque * (torque.abs() / limit).amax(1, keepdim=True)
        used = used + self.is_power * power / settings["max_power"]
        is_realised = self.is_torque + self.is_power > 0
        return output._replace(
            margins=torch.where(is_realised, torch.minimum(output.margins, 1 - used), output.margins)
        )
