"""Selects between the policy's targets and the backup policy's, as the switch says.

Targets that are not finite bring the backup policy at the next tick, and so does a ceiling that the policy is over.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from safemind.backup.disturbance import Disturbance
from safemind.backup.policy import LAG_SHARE, LAGGED, BackupPolicy, limit_ratios
from safemind.backup.switch import PERIOD, Control, SwitchMemory
from safemind.common.linalg import Constants, all_finite, faded
from safemind.common.tracing import outside_kernel, skippable
from safemind.model import State
from safemind.projection import FilterOutput
from safemind.robots import Robot
from safemind.settings import ADVANTAGES, Parameters, default_power


@dataclass(frozen=True)
class TakeoverCfg:
    """Times are in seconds, and heights are shares of the standing height."""

    readiness: float = 1.0
    """In training the switch tosses a coin in each period. Here a change comes once its logit is over minus this."""
    discount: float = 0.2
    """On the price, after a push and during a takeover. Real policies are more fragile then than the surrogates."""
    unsteady_from: float = 3.0
    """This near a takeover, in logits, the limits on the motors yield to balance."""
    dwell_time: float = 0.12
    """The least that a takeover lasts."""
    failing_reliance: float = 2.5
    most_reliance: float = 2.75
    """Reliance is the time of takeovers, less the time between them."""
    handback_time: float = 0.04
    """The step between the backup policy's last targets and the policy's fades with this time constant."""
    dead_band: float = 0.02
    """[rad]"""
    tallest: float = 0.92
    above_limit: float = 0.12
    """The backup policy walks at the policy's height, up to the first, and at least the second over `min_height`."""
    height_time: float = 0.5
    headroom: float = 0.02
    """A policy that walks this much lower than the ceiling is left to it."""


class TakeoverMemory(NamedTuple):
    wait: Tensor
    """Until the switch and the backup policy next act [s]."""
    hold: Tensor
    """For how much longer the backup policy is in control [s]."""
    spell: Tensor
    reliance: Tensor
    failing: Tensor
    sent: Annotated[Tensor, 12]
    height: Tensor
    """At which the policy walks."""
    clock: Annotated[Tensor, 2]
    """Zero while the policy is in control."""
    lagged: Annotated[Tensor, LAGGED]
    backup_targets: Annotated[Tensor, 12]
    handback: Annotated[Tensor, 12]
    """An offset on the policy's targets [rad]."""
    eagerness: Tensor
    """The switch's, which is positive where it wants the backup policy."""
    switch: SwitchMemory


class Selection(NamedTuple):
    targets: Tensor
    engaged: Tensor
    unsteady: Tensor
    """Both are (B, 1) flags."""
    memory: TakeoverMemory
    """For `remember`."""


class Takeover(Constants):
    def __init__(self, robot: Robot, backup: BackupPolicy, cfg: TakeoverCfg) -> None:
        super().__init__()
        self.backup, self.cfg, self.standing_height = backup, cfg, robot.standing_height
        self.rated_torque, self.rated_speed = self.constant(robot.effort_limits), self.constant(robot.speed_limits)
        self.default_power = default_power(robot.mass)

    def select(
        self, state: State, goal: Tensor, push: Disturbance, targets: Tensor, past: TakeoverMemory, settings: Parameters
    ) -> Selection:
        """`goal` is the velocity command, which may be NaN, and then the base's ceiling, (B, 4)."""
        cfg, dt, (command, ceiling) = self.cfg, settings.dt, goal.split([3, 1], dim=1)
        due, was_engaged, is_broken = past.wait < dt / 2, past.hold > 0, ~all_finite(targets)[:, None]
        price = settings.takeover_advantage * torch.where(was_engaged | (push.upset > 0), cfg.discount, 1.0)
        control = Control(past.hold.sign(), past.spell, past.reliance, price.clamp(min=ADVANTAGES[0]))
        eagerness, switch = self._ask_switch(state, command, targets, due & ~is_broken, control, past, settings)
        allowed = (settings.alarm > 0) & (settings.recovery > 0)
        is_needed = (eagerness > 0) & push.settled & allowed
        crouches = (ceiling / self.standing_height < past.height + cfg.headroom) & (settings.recovery > 0)
        starts = ((is_needed | crouches) & ~was_engaged) | (is_broken & allowed)
        hold = torch.where(starts, cfg.dwell_time - dt / 2, past.hold - dt)
        hold = torch.maximum(hold, torch.where(is_needed | crouches, dt / 2, 0.0))
        engaged = (hold > 0) & (was_engaged | is_needed)
        reliance = (past.reliance + torch.where(engaged & ~crouches, dt, -dt)).clamp(0, cfg.most_reliance)

        is_new = past.clock.abs().sum(1, keepdim=True) == 0
        height = torch.maximum(
            past.height.clamp(max=cfg.tallest), settings.min_height / self.standing_height + cfg.above_limit
        )
        height = torch.minimum(height, ceiling / self.standing_height)
        acts, velocity = engaged & (due | is_new), torch.cat([state.velocity(), past.sent], dim=1)
        lagged = torch.where(past.switch.readings > 1, past.lagged, velocity)
        own, clock = self._act(state, torch.cat([push.command, height], dim=1), acts, is_new, lagged, past, settings)
        step, handback = own - targets, faded(past.handback, dt / cfg.handback_time, cfg.dead_band)
        memory = past._replace(
            wait=past.wait - dt + PERIOD * due.to(dt.dtype),
            hold=hold,
            spell=(torch.where(engaged == was_engaged, past.spell, 0.0) + dt).clamp(max=cfg.most_reliance),
            reliance=reliance,
            failing=((reliance > cfg.failing_reliance) | is_broken).to(dt.dtype),
            clock=clock * engaged.to(dt.dtype),
            lagged=lagged + (velocity - lagged) * LAG_SHARE * due.to(dt.dtype),
            backup_targets=own,
            handback=torch.where(engaged & ~is_broken, step.clamp(-math.pi, math.pi), handback),
            eagerness=eagerness,
            switch=switch,
        )
        unsteady = (eagerness > -cfg.unsteady_from) & push.settled | (engaged & ~crouches)
        return Selection(torch.where(engaged, own, targets + past.handback), engaged, unsteady, memory)

    def remember(self, selection: Selection, output: FilterOutput, started: Tensor, dt: Tensor) -> TakeoverMemory:
        """With what the filter made of the selection."""
        memory, height = selection.memory, output.trace.height[:, None] / self.standing_height
        usual = memory.height + (height - memory.height) * torch.where(
            selection.engaged, 0.0, dt / self.cfg.height_time
        )
        return memory._replace(sent=output.targets, height=torch.where(started, usual, height))

    def _ask_switch(
        self,
        state: State,
        command: Tensor,
        targets: Tensor,
        due: Tensor,
        control: Control,
        past: TakeoverMemory,
        settings: Parameters,
    ) -> tuple[Tensor, SwitchMemory]:
        switch, before = self.backup.switch, [past.eagerness, *past.switch]
        features, memory = switch.features(state, command, targets, settings.kp, settings.kd, control, past.switch)
        after = [outside_kernel(switch.network, features) + self.cfg.readiness * (1 - 2 * control.engaged), *memory]
        eagerness, *kept = skippable(due, [torch.where(due, *pair) for pair in zip(after, before, strict=True)], before)
        return eagerness, SwitchMemory(*kept)

    def _act(
        self,
        state: State,
        goal: Tensor,
        acts: Tensor,
        is_new: Tensor,
        lagged: Tensor,
        past: TakeoverMemory,
        settings: Parameters,
    ) -> tuple[Tensor, ...]:
        """The backup policy's targets and its clock. On taking over, it finds its place in the stride from the legs."""
        backup, before = self.backup, [past.backup_targets, past.clock]
        clock = torch.where(is_new, backup.clock_of(state), past.clock)
        ratios = settings.max_torque / self.rated_torque, settings.max_joint_speed / self.rated_speed
        limits = limit_ratios(*ratios, settings.max_power / self.default_power)
        sensed = backup.observe(state, goal, past.sent, clock, lagged, settings.kp, settings.kd, limits)
        after = [backup.targets(outside_kernel(backup.network, sensed), settings.kp), backup.advanced(clock)]
        return tuple(skippable(acts, [torch.where(acts, *pair) for pair in zip(after, before, strict=True)], before))
