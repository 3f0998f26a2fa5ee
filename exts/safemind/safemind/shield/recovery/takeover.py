"""Who has the legs: the policy, or for a while the stepper.

A takeover that comes soon after the last one is a relapse. Each relapse holds the legs for longer, and a few in a row
mean that the policy is failing. So do targets that are not finite, for which the stepper comes at the next tick.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from safemind.common.linalg import Constants, all_finite, faded
from safemind.common.tracing import outside_kernel
from safemind.dynamics import State
from safemind.shield.filter import FilterOutput
from safemind.shield.filter.barrier_set import BarrierSet
from safemind.shield.recovery import switch
from safemind.shield.recovery.alarm import CALM_TIME, Alarm
from safemind.shield.recovery.shove import Shove
from safemind.shield.recovery.stepper import LAG_SHARE, PERIOD, Stepper

Named = Mapping[str, Tensor]

_LEAST_HOLD = 0.25
"""Of a first takeover [s]."""
_HOLD_PER_RELAPSE = 0.5
"""[s]"""
_STAY = 0.08
"""It hands back when nothing has asked it to stay for this long [s]."""
_RELAPSE_TIME = 0.8
"""[s]"""
_FAILING_RELAPSES = 3
_FAILING_TIME = 3.0
"""The policy is also failing if a rescue cannot end for this long [s]."""
_HANDBACK_TIME = 0.04
"""The step between the stepper's last targets and the policy's fades with this time constant [s]."""
_PAST_ZERO = 0.02
"""[rad]"""
_ABOVE_LIMIT = 0.17
"""It steps this far over `min_height`, as a share of the standing height. A low body is harder to tip."""
_HEIGHT_TIME = 0.5
_HEADROOM = 0.02
"""A policy that walks this much lower than the ceiling is left to it. A share of the standing height."""
_MEMORY = {
    **{"hold": 1, "wait": 1, "clock": 2, "stepping": 12, "sent": 12, "lagged": 6, "height": 1},
    **{"handback": 12, "on_probation": 1, "relapses": 1, "needed_for": 1, "failing": 1},
}


class Takeover(Constants):
    def __init__(self, stepper: Stepper, barriers: BarrierSet) -> None:
        super().__init__()
        self.stepper, self.standing_height = stepper, stepper.standing_height
        self.alarm = None if stepper.barrier else Alarm(barriers, self.standing_height)
        self.memory_sizes = _MEMORY | (Alarm.MEMORY if self.alarm else switch.MEMORY)

    def choose(
        self, state: State, command: Tensor, ceiling: Tensor, targets: Tensor, past: Named, settings: Named
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The targets to filter, whether they are the stepper's, and a part of the next tick's memory."""
        stepper, dt, kp = self.stepper, settings["dt"], settings["kp"]
        engaged, due = past["hold"] > 0, past["wait"] < dt / 2
        clock = torch.where(engaged, past["clock"], stepper.clock_of(state))
        height = torch.minimum(
            settings["min_height"] / self.standing_height + _ABOVE_LIMIT, ceiling / self.standing_height
        )
        goal, velocity = torch.cat([command, height], dim=1), state.velocity()[:, :6]
        lagged = torch.where(past["age"] > 0, past["lagged"], velocity)
        sensed = stepper.observe(state, goal, past["sent"], clock, lagged, kp, settings["kd"])
        stepping = torch.where(
            due & engaged, stepper.targets(outside_kernel(stepper.network, sensed), kp), past["stepping"]
        )

        chosen, step = torch.where(engaged, stepping, targets + past["handback"]), stepping - targets
        handback = faded(past["handback"], dt / _HANDBACK_TIME, _PAST_ZERO)
        memory = {
            "wait": torch.where(engaged, past["wait"] - dt + PERIOD * due.to(dt.dtype), 0.0),
            "clock": stepper.advanced(clock, dt),
            "stepping": stepping,
            "lagged": lagged + (velocity - lagged) * (dt * (LAG_SHARE / PERIOD)),
            "handback": torch.where(engaged & all_finite(step)[:, None], step.clamp(-math.pi, math.pi), handback),
        }
        return chosen, engaged, memory

    def decide(
        self,
        state: State,
        shove: Shove,
        ceiling: Tensor,
        targets: Tensor,
        output: FilterOutput,
        past: Named,
        settings: Named,
    ) -> dict[str, Tensor]:
        """The rest of the next tick's memory. `targets` are the policy's, with all offsets."""
        dt, engaged, is_broken = settings["dt"], past["hold"] > 0, ~all_finite(targets)[:, None]
        targets = torch.where(is_broken, past["sent"], targets)
        sounds, stays, memory = self._watch(state, shove, targets, output, past, settings)
        sounds, stays = sounds | is_broken, stays | is_broken
        allowed = (settings["alarm"] > 0) & (settings["recovery"] > 0)
        begins = sounds & allowed & ~engaged
        crouches = (ceiling / self.standing_height < past["height"] + _HEADROOM) & (settings["recovery"] > 0)

        on_probation = past["on_probation"] > 0
        relapses = torch.where(on_probation, past["relapses"] + begins.to(dt.dtype), 0.0).clamp(max=_FAILING_RELAPSES)
        least_hold, stay = (CALM_TIME, CALM_TIME) if self.alarm else (_LEAST_HOLD + _HOLD_PER_RELAPSE * relapses, _STAY)
        hold = torch.maximum(past["hold"] - dt, begins.to(dt.dtype) * least_hold)
        is_needed = engaged & stays & allowed
        hold = torch.maximum(hold, (is_needed | crouches).to(dt.dtype) * stay)
        needed_for = torch.where(engaged & ~crouches, past["needed_for"] + dt * is_needed.to(dt.dtype), 0.0)

        height = output.trace.height[:, None] / self.standing_height
        usual_height = past["height"] + (height - past["height"]) * (~engaged).to(dt.dtype) * (dt / _HEIGHT_TIME)
        return memory | {
            "hold": hold,
            "sent": output.targets,
            "height": torch.where(past["age"] > 0, usual_height, height),
            "on_probation": torch.where(
                begins, _RELAPSE_TIME, past["on_probation"] - dt * (~engaged).to(dt.dtype)
            ).relu(),
            "relapses": relapses,
            "needed_for": needed_for,
            "failing": ((relapses >= _FAILING_RELAPSES) | (needed_for > _FAILING_TIME) | is_broken).to(dt.dtype),
        }

    def _watch(
        self, state: State, shove: Shove, targets: Tensor, output: FilterOutput, past: Named, settings: Named
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        engaged, barrier, kp, kd = past["hold"] > 0, self.stepper.barrier, settings["kp"], settings["kd"]
        if barrier is None:
            assert self.alarm is not None
            sounds, memory = self.alarm(state, shove, output, engaged, past, settings)
            return sounds, sounds, memory
        torque, gains = kp * (targets - state.joint_pos) - kd * state.joint_vel, self.stepper.gains(kp, kd)
        prospect = outside_kernel(barrier, barrier.features(state, output.trace.feet, past["lagged"], torque, gains))
        pose = switch.sensed_margin(output.trace, self.standing_height)
        return switch.switch(prospect, shove, pose, engaged, past["on_probation"] > 0, past, settings)
