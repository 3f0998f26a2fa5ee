"""The switch: a network that tells who should be in control, the policy or the backup policy.

It has learned to weigh the falls that a takeover prevents against a price on each second that it lasts.
It sees the body and what the policy asks of the legs, against the recent averages that tell what is usual for this
gait. Its inputs are dimensionless, and the legs' are mapped to the feet, so that one robot's suits a like one.
"""

import math
from typing import Annotated, NamedTuple

import torch
from torch import Tensor, nn

from safemind.common.linalg import Constants, all_finite, between, norm
from safemind.model import GRAVITY, State, resting_feet
from safemind.robots import Robot

PERIOD = 0.02
"""The switch and the backup policy act this often [s]."""
_AVERAGES = {0.06: False, 0.25: False, 0.1: True, 1.5: True}
"""Each one's time constant [s], and whether it pauses during a takeover, and so tells what that began with."""
_USUAL_TIME = 0.35
"""That of the base's recent velocity [s]."""
_POSTURE_TIMES = (0.2, 2.0)
"""Those of the policy's targets. The second pauses [s]."""
_BODY_SIGNALS, _SIGNALS = 9, 20
"""The others differ so much between gaits that only their changes are shown. So are the single legs left out."""
FEATURES = _BODY_SIGNALS + len(_AVERAGES) * _SIGNALS + 18
_HIDDEN = (128, 64)


class Control(NamedTuple):
    engaged: Tensor
    """1 while the backup policy is in control."""
    spell: Tensor
    """Since that last changed [s]."""
    reliance: Tensor
    """The time of takeovers, less the time between them [s]."""
    price: Tensor


class SwitchMemory(NamedTuple):
    readings: Tensor
    """How many the averages hold."""
    last_wanted: Annotated[Tensor, 12]
    postures: Annotated[Tensor, 12 * len(_POSTURE_TIMES)]
    usual_velocity: Annotated[Tensor, 2]
    averages: Annotated[Tensor, _SIGNALS * len(_AVERAGES)]


class Switch(Constants):
    def __init__(self, robot: Robot) -> None:
        super().__init__()
        length, weight = robot.standing_height, robot.mass * GRAVITY
        jacobian, self.speed = resting_feet(robot).jacobian[:, :, 6:].flatten(0, 1), math.sqrt(GRAVITY * length)
        self.spin, self.stiffness = self.speed / length, weight * length
        self.to_feet, self.to_forces = (
            self.constant((jacobian.T / length).tolist()),
            self.constant((jacobian.inverse() / weight).tolist()),
        )
        self.default_joint_pos = self.constant(robot.spec.default_joint_pos)
        averages = [pair for pair in _AVERAGES.items() for _ in range(_SIGNALS)]
        averages += [(time, time == _POSTURE_TIMES[-1]) for time in _POSTURE_TIMES for _ in range(12)]
        self.shares = self.constant([1 - math.exp(-PERIOD / time) for time, _ in averages])
        self.pauses = self.constant([pauses for _, pauses in averages])
        self.axes = self.constant([[axis == column % 3 for axis in range(3)] for column in range(12)])
        first, second = _HIDDEN
        self.network = nn.Sequential(
            nn.Linear(FEATURES, first), nn.ReLU(), nn.Linear(first, second), nn.ReLU(), nn.Linear(second, 1)
        )
        """From the features to the logit of the backup policy's being in control."""

    def features(
        self,
        state: State,
        command: Tensor,
        wanted: Tensor,
        kp: Tensor,
        kd: Tensor,
        control: Control,
        past: SwitchMemory,
    ) -> tuple[Tensor, SwitchMemory]:
        """At about unit size. Call it once in each period. `wanted` are the policy's targets. `command` may be NaN."""
        readings, wanted = (past.readings + 1).clamp(max=100), wanted.clamp(-math.tau, math.tau)
        velocity, is_known = state.base_lin_vel[:, :2] / self.speed, all_finite(command)[:, None]
        usual = past.usual_velocity + (velocity - past.usual_velocity) * (1 / readings).clamp(min=PERIOD / _USUAL_TIME)
        asked = torch.where(is_known, command[:, :2] / self.speed, usual)
        # Any velocity on the way from the recent one to the command is the policy's own doing.
        pushed = velocity - between(velocity, torch.minimum(usual, asked), torch.maximum(usual, asked))
        signals = self._signals(state, pushed, wanted, kp * (wanted - past.last_wanted) * past.readings.sign(), kp, kd)
        repeated, before = (
            torch.cat([signals] * len(_AVERAGES), dim=1),
            torch.cat([past.averages, past.postures], dim=1),
        )
        share = torch.maximum(self.shares, 1 / readings) * (1 - self.pauses * control.engaged)
        averages = before + (torch.cat([repeated, wanted, wanted], dim=1) - before) * share
        averages, recent, usual_posture = averages.split([len(_AVERAGES) * _SIGNALS, 12, 12], dim=1)
        drift = ((recent - usual_posture) @ self.to_feet).square() @ self.axes
        gains = torch.cat([kp.mean(-1, True), kd.mean(-1, True) * self.spin * 5 + 0.1], dim=-1) / self.stiffness
        runaway = velocity - between(velocity, asked.clamp(max=0), asked.relu())
        parts = [
            signals[:, :_BODY_SIGNALS],
            (repeated - averages) * 2,
            runaway * 6,
            norm(velocity)[:, None] * 3,
            gains.log() + torch.zeros_like(velocity),
            is_known.to(wanted.dtype),
            (drift + 1e-3).log() * 0.5 + 2,
            norm(asked)[:, None] * 3,
            norm(asked - usual)[:, None] * 4,
            readings * 0.02,
            control.engaged * 3,
            control.spell.clamp(max=0.5) * 4,
            control.spell.clamp(max=2.5),
            control.reliance.clamp(max=0.5) * 4,
            control.reliance,
            control.price.log() + 2.6 + torch.zeros_like(readings),
        ]
        memory = SwitchMemory(readings, wanted, torch.cat([recent, usual_posture], dim=1), usual, averages)
        return torch.cat(parts, dim=1).clamp(-8, 8), memory

    def _signals(self, state: State, pushed: Tensor, wanted: Tensor, change: Tensor, kp: Tensor, kd: Tensor) -> Tensor:
        """`change` is that of the torques which the policy asks for."""
        feet, spin = (state.joint_pos - self.default_joint_pos) @ self.to_feet, state.base_ang_vel / self.spin
        forces = (kp * (wanted - state.joint_pos) - kd * state.joint_vel) @ self.to_forces
        legs = torch.stack([change @ self.to_forces, forces, state.joint_vel @ self.to_feet / self.spin], dim=1)
        sizes = torch.cat(
            [legs.square().mean(2), spin.square().sum(1, keepdim=True), feet.square() @ self.axes + 1e-3], dim=1
        )
        signals = [
            state.rotation()[:, 2, :2] * 8,
            pushed * 10,
            state.base_lin_vel[:, 2:] * (4 / self.speed),
            spin * 5,
            feet[:, 2::3].mean(1, keepdim=True) * 6,
            state.foot_contact.mean(1, keepdim=True) * 4 - 2,
            (sizes + 1e-5).log() * 0.4,
            forces.unflatten(1, (4, 3)).sum(1).clamp(-3, 3),
        ]
        return torch.cat(signals, dim=1).clamp(-8, 8)
