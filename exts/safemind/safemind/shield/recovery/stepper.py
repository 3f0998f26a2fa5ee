"""A small, blind policy that keeps the base level by stepping quickly. It works through whatever gains it is given."""

import math

import torch
from torch import Tensor, nn

from safemind.common.linalg import Constants, norm
from safemind.dynamics import GRAVITY, State, resting_feet
from safemind.robots import Robot

PERIOD = 0.02
"""It acts this often [s]."""
HIDDEN = (160, 128)
OBSERVATIONS = {
    "base_lin_vel": 3,
    "base_ang_vel": 3,
    "up": 3,
    "command": 3,
    "joint_pos": 12,
    "joint_vel": 12,
    "last_action": 12,
    "gait_clock": 2,
    "foot_contact": 4,
    "gains": 2,
    "base_lin_acc": 3,
    "base_height": 1,
}
HEIGHTS = (0.73, 1.04)
"""It can be asked to walk between these shares of the standing height."""
MAX_ACTION = 8.0
VELOCITY_TIME = 0.06
"""The time constant of the lagged velocity, against which it senses a push [s]."""
STIFFNESS, DAMPING_RATIO = (0.28, 1.3), (0.65, 1.35)
"""The kp, and the kd over kp, that it is trained with, against the robot's own."""
_HASTE = 1.35
"""Its step rate over the robot's ordinary one."""


class Stepper(Constants):
    def __init__(self, robot: Robot) -> None:
        super().__init__()
        self.spec, self.frequency = robot.spec, _HASTE * robot.spec.gait_frequency
        self.spin = math.sqrt(GRAVITY / robot.standing_height)
        self.default_joint_pos, self.level = self.constant(robot.spec.default_joint_pos), self.constant([0, 0, 1])
        lifts = resting_feet(robot).jacobian[:, 2, 6:]
        self.diagonals = self.constant((lifts[0] - lifts[1] - lifts[2] + lifts[3])[:, None].tolist())
        """From the joints to how far one diagonal pair of feet is above the other."""
        sizes = [sum(OBSERVATIONS.values()), *HIDDEN]
        layers = [layer for pair in zip(sizes, HIDDEN, strict=False) for layer in (nn.Linear(*pair), nn.ELU())]
        self.network = nn.Sequential(*layers, nn.Linear(HIDDEN[-1], 12))

    def trained_gains(self) -> dict[str, list[float]]:
        ratio = self.spec.kd / self.spec.kp
        return {"kp": [self.spec.kp * x for x in STIFFNESS], "kd_over_kp": [ratio * x for x in DAMPING_RATIO]}

    def _scale(self, kp: Tensor) -> Tensor:
        """Between a fixed angle, which suits a swing leg, and a fixed torque, which suits a stance leg."""
        return self.spec.action_scale * (self.spec.kp / kp).sqrt()

    def targets(self, action: Tensor, kp: Tensor) -> Tensor:
        return self.default_joint_pos + self._scale(kp) * action.clamp(-MAX_ACTION, MAX_ACTION)

    def action(self, targets: Tensor, kp: Tensor) -> Tensor:
        """The inverse of `targets`."""
        return ((targets - self.default_joint_pos) / self._scale(kp)).clamp(-MAX_ACTION, MAX_ACTION)

    def clock_of(self, state: State) -> Tensor:
        """The sine and cosine of the trot's phase that best fits what the legs are doing, (B, 2)."""
        lift = (state.joint_pos - self.default_joint_pos) @ self.diagonals
        clock = torch.cat([lift, state.joint_vel @ self.diagonals / (2 * math.pi * self.frequency) + 1e-4], dim=1)
        return clock / norm(clock)[:, None]

    def advanced(self, clock: Tensor, time: Tensor) -> Tensor:
        turn, (sin, cos) = 2 * math.pi * self.frequency * time, clock.split(1, dim=1)
        clock = torch.cat([sin * turn.cos() + cos * turn.sin(), cos * turn.cos() - sin * turn.sin()], dim=1)
        return clock / norm(clock)[:, None]

    def observe(
        self, state: State, goal: Tensor, sent: Tensor, clock: Tensor, lagged_vel: Tensor, kp: Tensor, kd: Tensor
    ) -> Tensor:
        """In the order of `OBSERVATIONS`, at about unit size.

        `goal` is the velocity command and then the relative height. `sent` are the last targets, whoever chose them.
        """
        spec, (command, height) = self.spec, goal.split([3, 1], dim=1)
        stiffness, damping = (kp / spec.kp).log().mean(-1, True), (kd / spec.kd + 0.01).log().mean(-1, True)
        parts = [
            state.base_lin_vel * 1.5,
            state.base_ang_vel * (6 / self.spin),
            (state.rotation()[:, 2] - self.level) * 10,
            command * 1.5,
            (state.joint_pos - self.default_joint_pos) * 4,
            state.joint_vel * (4 / spec.limits.max_joint_speed),
            self.action(sent, kp) * 0.5,
            clock * 1.5,
            state.foot_contact - 0.5,
            torch.cat([stiffness + 0.4, damping + 0.5], dim=-1).clamp(-1.2, 1.2) * 2 + torch.zeros_like(clock),
            (state.base_lin_vel - lagged_vel) * 6,
            (height.clamp(*HEIGHTS) - 0.9) * 15,
        ]
        return torch.cat(parts, dim=1).clamp(-6, 6)
