"""Selects between the policy's targets and the backup policy's, with a dwell time and a smooth handback.

A takeover that comes soon after the last one is a relapse. Each relapse lengthens the dwell time, and a few in a row
mean that the policy is failing. So do targets that are not finite, for which the backup policy comes at the next tick.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from safemind.backup.disturbance import Disturbance
from safemind.backup.policy import LAG_SHARE, PERIOD, BackupPolicy
from safemind.backup.switch import SwitchCfg, SwitchMemory, switch
from safemind.backup.value import pose_margin
from safemind.common.linalg import Constants, all_finite, faded
from safemind.common.tracing import outside_kernel, skippable
from safemind.model import State
from safemind.model.actuators import pd_torque
from safemind.projection import FilterOutput
from safemind.settings import Parameters


@dataclass(frozen=True)
class TakeoverCfg:
    """Times are in seconds, and heights are shares of the standing height."""

    dwell_time: float = 0.25
    dwell_per_relapse: float = 0.5
    release_time: float = 0.08
    """It hands back when nothing has asked it to stay for this long."""
    probation_time: float = 0.8
    failing_relapses: int = 3
    failing_time: float = 3.0
    """The policy is also failing if a takeover cannot end for this long."""
    handback_time: float = 0.04
    """The step between the backup policy's last targets and the policy's fades with this time constant."""
    dead_band: float = 0.02
    """[rad]"""
    above_limit: float = 0.17
    """The backup policy walks this far over `min_height`. A low body is harder to tip."""
    height_time: float = 0.5
    headroom: float = 0.02
    """A policy that walks this much lower than the ceiling is left to it."""
    switch: SwitchCfg = SwitchCfg()


class BackupMemory(NamedTuple):
    """What running the backup policy needs."""

    wait: Tensor
    """Until it next acts [s]."""
    clock: Annotated[Tensor, 2]
    backup_targets: Annotated[Tensor, 12]
    lagged: Annotated[Tensor, 6]
    """The base's linear and angular velocity."""
    handback: Annotated[Tensor, 12]
    """An offset on the policy's targets [rad]."""


class TakeoverMemory(NamedTuple):
    hold: Tensor
    """For how much longer the backup policy is in control [s]."""
    sent: Annotated[Tensor, 12]
    height: Tensor
    """At which the policy walks."""
    on_probation: Tensor
    relapses: Tensor
    needed_for: Tensor
    failing: Tensor
    switch: SwitchMemory


class Takeover(Constants):
    def __init__(self, backup: BackupPolicy, cfg: TakeoverCfg) -> None:
        super().__init__()
        self.backup, self.cfg, self.standing_height = backup, cfg, backup.standing_height

    def select(
        self,
        state: State,
        goal: Tensor,
        targets: Tensor,
        engaged: Tensor,
        started: Tensor,
        sent: Tensor,
        past: BackupMemory,
        settings: Parameters,
    ) -> tuple[Tensor, BackupMemory]:
        """The targets to filter. `goal` is the velocity command and then the base's ceiling, (B, 4)."""
        cfg, backup, (kp, kd, dt), (command, ceiling) = self.cfg, self.backup, settings[:3], goal.split([3, 1], dim=1)
        due, clock = past.wait < dt / 2, torch.where(engaged, past.clock, backup.clock_of(state))
        height = settings.min_height / self.standing_height + cfg.above_limit
        goal = torch.cat([command, torch.minimum(height, ceiling / self.standing_height)], dim=1)
        velocity = state.velocity()[:, :6]
        lagged = torch.where(started, past.lagged, velocity)
        action = outside_kernel(backup.network, backup.observe(state, goal, sent, clock, lagged, kp, kd))
        acts = due & engaged
        (own,) = skippable(
            acts, [torch.where(acts, backup.targets(action, kp), past.backup_targets)], [past.backup_targets]
        )

        step, handback = own - targets, faded(past.handback, dt / cfg.handback_time, cfg.dead_band)
        return torch.where(engaged, own, targets + past.handback), BackupMemory(
            wait=torch.where(engaged, past.wait - dt + PERIOD * due.to(dt.dtype), 0.0),
            clock=backup.advanced(clock, dt),
            backup_targets=own,
            lagged=lagged + (velocity - lagged) * (dt * (LAG_SHARE / PERIOD)),
            handback=torch.where(engaged & all_finite(step)[:, None], step.clamp(-math.pi, math.pi), handback),
        )

    def decide(
        self,
        state: State,
        push: Disturbance,
        ceiling: Tensor,
        targets: Tensor,
        output: FilterOutput,
        started: Tensor,
        lagged: Tensor,
        past: TakeoverMemory,
        settings: Parameters,
    ) -> TakeoverMemory:
        """Who is in control at the next tick. `targets` are the policy's, with all offsets."""
        cfg, dt, barrier, trace = self.cfg, settings.dt, self.backup.barrier, output.trace
        engaged, on_probation, is_broken = past.hold > 0, past.on_probation > 0, ~all_finite(targets)[:, None]
        torque = pd_torque(state, torch.where(is_broken, past.sent, targets), settings)
        features = barrier.features(state, trace.feet, lagged, torque, self.backup.gains(settings.kp, settings.kd))
        value, height = outside_kernel(barrier, features), trace.height[:, None] / self.standing_height
        margin = pose_margin(trace.normal[:, :2].abs().amax(1, keepdim=True), height)
        needed, stays, switched = switch(cfg.switch, value, push, margin, engaged, on_probation, past.switch, settings)

        allowed = (settings.alarm > 0) & (settings.recovery > 0)
        begins, is_needed = (needed | is_broken) & allowed & ~engaged, (stays | is_broken) & allowed & engaged
        crouches = (ceiling / self.standing_height < past.height + cfg.headroom) & (settings.recovery > 0)
        relapses = torch.where(on_probation, past.relapses + begins.to(dt.dtype), 0.0).clamp(max=cfg.failing_relapses)
        hold = torch.maximum(past.hold - dt, begins.to(dt.dtype) * (cfg.dwell_time + cfg.dwell_per_relapse * relapses))
        needed_for = torch.where(engaged & ~crouches, past.needed_for + dt * is_needed.to(dt.dtype), 0.0)
        is_walking = (~engaged).to(dt.dtype)
        usual_height = past.height + (height - past.height) * is_walking * (dt / cfg.height_time)
        return TakeoverMemory(
            hold=torch.maximum(hold, (is_needed | crouches).to(dt.dtype) * cfg.release_time),
            sent=output.targets,
            height=torch.where(started, usual_height, height),
            on_probation=torch.where(begins, cfg.probation_time, past.on_probation - dt * is_walking).relu(),
            relapses=relapses,
            needed_for=needed_for,
            failing=((relapses >= cfg.failing_relapses) | (needed_for > cfg.failing_time) | is_broken).to(dt.dtype),
            switch=switched,
        )
