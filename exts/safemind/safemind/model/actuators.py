"""The actuator model: the targets in transit, their delay, and each motor's heat.

The delay is found from the jumps in the targets. Each one shows in its joint's acceleration when it arrives, so every
candidate delay is scored by how well it explains the changes in those accelerations.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.common.linalg import Constants
from safemind.model.context import Context
from safemind.model.prediction import LONGEST_DELAY, QUEUE_STEPS, STEP
from safemind.model.state import State
from safemind.settings import Parameters

_SLOTS = 10
_MOST_SHIFTS = 4
"""Of the slots in one tick, at the lowest rate."""
_CANDIDATES = np.linspace(0, LONGEST_DELAY, 2 * QUEUE_STEPS + 1)


@dataclass(frozen=True)
class DelayCfg:
    usual_delay: float = 0.015
    """The prior's mean and standard deviation [s]."""
    evidence_time: float = 2.0
    """The time constant of forgetting [s]."""
    evidence_weight: float = 0.2
    """The joints' and the ticks' errors are far from independent."""
    speed_noise: float = 0.5
    """Of the second difference of a joint's speed. A much larger error is taken for an impact [rad/s]."""


class ActuatorMemory(NamedTuple):
    sent: Annotated[Tensor, _SLOTS * 12]
    """Past targets, `STEP` apart whatever the filter's rate, the newest first."""
    sent_age: Tensor
    """The time since those last moved on [s]."""
    unexplained: Annotated[Tensor, 12]
    """The last change in speed, less what the PD law gives without the targets [rad/s]."""
    misfit: Annotated[Tensor, len(_CANDIDATES)]
    """The negative log-likelihood of each candidate delay."""
    heat: Annotated[Tensor, 12]
    """The squared torque, through a lag of `heating_time` [N² m²]."""

    def history(self) -> Tensor:
        return self.sent.reshape(-1, _SLOTS, 12)

    def started(self, started: Tensor, targets: Tensor) -> "ActuatorMemory":
        """On the first tick, the targets are taken to have been sent all along."""
        return self._replace(sent=torch.where(started > 0, self.sent, torch.cat([targets] * _SLOTS, dim=1)))


def target_range(state: State, kp: Tensor, kd: Tensor, max_torque: Tensor) -> tuple[Tensor, Tensor]:
    """The least and greatest targets whose PD torque is within `max_torque` in this state, (B, 12) [rad]."""
    idle, reach = state.joint_pos + kd * state.joint_vel / kp, max_torque / kp
    return idle - reach, idle + reach


def pd_torque(state: State, targets: Tensor, settings: Parameters) -> Tensor:
    return settings.kp * (targets - state.joint_pos) - settings.kd * state.joint_vel


class ActuatorModel(Constants):
    def __init__(self, cfg: DelayCfg) -> None:
        super().__init__()
        self.cfg = cfg
        self.slots, self.candidates = self.constant(np.arange(_SLOTS)), self.constant(_CANDIDATES)
        self.queue_times = self.constant(STEP * np.arange(QUEUE_STEPS))
        self.prior_misfit = self.constant(((_CANDIDATES - cfg.usual_delay) / cfg.usual_delay) ** 2 / 2)
        self.eye = self.constant(np.eye(12))

    def delay(self, past: ActuatorMemory, told: Tensor) -> Tensor:
        """The posterior mean where `told` is negative, (B, 1) [s]."""
        belief = (-past.misfit - self.prior_misfit).softmax(1)
        return torch.where(told < 0, (belief * self.candidates).sum(1, keepdim=True), told)

    def queue(self, past: ActuatorMemory, delay: Tensor) -> Tensor:
        """The mean targets that the actuators will hold in each step from now until `delay`, (B, QUEUE_STEPS, 12)."""
        return self._weights(delay - self.queue_times - STEP / 2) @ past.history()

    def held(self, past: ActuatorMemory, told: Tensor) -> Tensor:
        """The targets behind the present torque, if the delay is a step shorter, right or longer, (B, 3, 12)."""
        return self._weights(self.delay(past, told) + self.queue_times[:3] - STEP / 2) @ past.history()

    def _weights(self, ages: Tensor) -> Tensor:
        """Of each slot, in the mean of what was sent over the `STEP` around each of `ages` ago."""
        return (1 - ((ages / STEP - 0.5).clamp(0, _SLOTS - 1)[..., None] - self.slots).abs()).relu()

    def forward(
        self, context: Context, past: ActuatorMemory, started: Tensor, last_vel: Tensor, delay: Tensor, sent: Tensor
    ) -> ActuatorMemory:
        """After `sent` has gone out. `last_vel` are the joints' speeds of the last tick."""
        settings = context.settings
        pushed = torch.cat([sent[:, None], past.history()[:, :-1]], dim=1)
        torque = pd_torque(context.state, (self._weights(delay + STEP / 2) @ pushed)[:, 0], settings)
        heat = past.heat + (torque * torque - past.heat) * (1 - (-settings.dt / settings.heating_time).exp())
        return ActuatorMemory(
            *_shifted(past, sent, settings.dt), *self._evidence(context, past, started, last_vel), heat
        )

    def _evidence(
        self, context: Context, past: ActuatorMemory, started: Tensor, last_vel: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next `unexplained` and `misfit`."""
        cfg, state, (kp, kd, dt) = self.cfg, context.state, context.settings[:3]
        mobility = (context.dynamics.gain[:, 6:] * self.eye).sum(2)
        change = (state.joint_vel - last_vel) * started
        mean_vel = state.joint_vel - change / 2
        unexplained = change + dt * mobility * (kp * (state.joint_pos - mean_vel * (dt / 2)) + kd * mean_vel)
        ages = self.candidates + dt / 2
        jumps = (self._weights(ages) - self._weights(ages + dt)) @ past.history()
        miss = ((unexplained - past.unexplained)[:, None] - (dt * mobility * kp)[:, None] * jumps) / cfg.speed_noise
        misfit = (miss * miss / (1 + miss * miss / 4)).sum(2) * (started * cfg.evidence_weight)
        misfit = past.misfit * (1 - dt / cfg.evidence_time) + misfit
        return unexplained, misfit - misfit.amin(1, keepdim=True)


def _shifted(past: ActuatorMemory, sent: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """The next `sent` and `sent_age`."""
    age = past.sent_age + dt
    shifts = (age / STEP + 1e-3).floor()
    history = torch.cat([sent, past.sent[:, 12:]], dim=1)
    for count in range(1, _MOST_SHIFTS + 1):
        moved = torch.cat([*[sent] * count, past.sent[:, : -12 * count]], dim=1)
        history = torch.where(shifts > count - 0.5, moved, history)
    return history, (age - shifts * STEP).relu()
