"""The backup policy: a small network that keeps the base level by stepping quickly, through any PD gains."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from safemind.backup.switch import PERIOD, Switch
from safemind.common.linalg import Constants, QuickELU, norm
from safemind.model import GRAVITY, State, resting_feet
from safemind.robots import Robot
from safemind.terrains.scan import HOLE_DEPTH, SCAN_POINTS, SCAN_SHAPE

HIDDEN = (256, 256)
PATCHES = (5, 3)
"""It sees the terrain scan as this grid of mean heights."""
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
    "base_ang_acc": 3,
    "patches": math.prod(PATCHES) + 1,
    "holes": SCAN_SHAPE[0] - 2,
    "limits": 7,
    "joint_acc": 12,
    "earlier_action": 12,
}
LAGGED = 30
"""It is given the generalised velocity and the targets as they were a moment ago."""
HEIGHTS = (0.73, 1.04)
"""It can be asked to walk between these shares of the standing height."""
MAX_ACTION = 8.0
_VELOCITY_TIME = 0.06
"""The time constant of those, against which it senses a push, and the delay [s]."""
LAG_SHARE = 1 - math.exp(-PERIOD / _VELOCITY_TIME)
"""How far they move to the present in one period."""
STIFFNESS = (0.28, 1.3)
"""The kp that it is mostly trained with, against the robot's own."""
LEAST_KP = 17.0
"""It also meets actuators this soft, however large the robot [N m/rad]."""
DAMPING_RATIO = (0.4, 1.4)
"""The kd over kp that it is trained with, against the robot's own."""
SOFT_ACTUATOR_KD = 1.5
"""Soft actuators may have up to this kd, whatever that ratio then is [N m s/rad]."""
_CADENCE = 1.35
"""Its step rate over the robot's ordinary one."""


class BackupPolicy(Constants):
    def __init__(self, robot: Robot, trained_gains: dict[str, list[float]] | None = None) -> None:
        super().__init__()
        self.spec, self.frequency = robot.spec, _CADENCE * robot.spec.gait_frequency
        self.spin, self.speed_scale = math.sqrt(GRAVITY / robot.standing_height), robot.speed_scale
        self.default_joint_pos, self.level = self.constant(robot.spec.default_joint_pos), self.constant([0, 0, 1])
        self.standing_height, lifts = robot.standing_height, resting_feet(robot).jacobian[:, 2, 6:]
        self.support = nn.Buffer(-robot.mass * GRAVITY * lifts.mean(0))
        """The joint torques that carry the weight on four legs. An action of zero gives them."""
        self.patches = self.constant(_patches().tolist())
        self.rows = self.constant(_rows().tolist())
        self.diagonals = self.constant((lifts[0] - lifts[1] - lifts[2] + lifts[3])[:, None].tolist())
        """From the joints to how far one diagonal pair of feet is above the other."""
        sizes = [sum(OBSERVATIONS.values()), *HIDDEN]
        layers = [layer for pair in zip(sizes, HIDDEN, strict=False) for layer in (nn.Linear(*pair), QuickELU())]
        self.network = nn.Sequential(*layers, nn.Linear(HIDDEN[-1], 12))
        self.switch = Switch(robot)
        kp, ratio = robot.spec.kp, robot.spec.kd / robot.spec.kp
        self.trained_gains = trained_gains or {
            "kp": [min(LEAST_KP, kp * STIFFNESS[0]), kp * STIFFNESS[1]],
            "kd_over_kp": [ratio * x for x in DAMPING_RATIO],
            "kd": [0.0, SOFT_ACTUATOR_KD],
        }
        """The ranges that it met in training."""

    def _scale(self, kp: Tensor) -> Tensor:
        """Between a fixed angle, which suits a swing leg, and a fixed torque, which suits a stance leg."""
        return self.spec.action_scale * (self.spec.kp / kp).sqrt()

    def targets(self, action: Tensor, kp: Tensor) -> Tensor:
        return self.default_joint_pos + self.support / kp + self._scale(kp) * action.clamp(-MAX_ACTION, MAX_ACTION)

    def action(self, targets: Tensor, kp: Tensor) -> Tensor:
        """The inverse of `targets`."""
        return ((targets - self.default_joint_pos - self.support / kp) / self._scale(kp)).clamp(-MAX_ACTION, MAX_ACTION)

    def clock_of(self, state: State) -> Tensor:
        """The sine and cosine of the trot's phase that best fits what the legs are doing, (B, 2)."""
        lift = (state.joint_pos - self.default_joint_pos) @ self.diagonals
        clock = torch.cat([lift, state.joint_vel @ self.diagonals / (2 * math.pi * self.frequency) + 1e-4], dim=1)
        return clock / norm(clock)[:, None]

    def advanced(self, clock: Tensor) -> Tensor:
        """By one period."""
        turn, (sin, cos) = math.tau * self.frequency * PERIOD, clock.split(1, dim=1)
        clock = torch.cat(
            [sin * math.cos(turn) + cos * math.sin(turn), cos * math.cos(turn) - sin * math.sin(turn)], dim=1
        )
        return clock / norm(clock)[:, None]

    def _gains(self, kp: Tensor, kd: Tensor) -> Tensor:
        """Their logarithms against the robot's own, about the middle of their range, (B or 1, 2)."""
        stiffness, damping = (kp / self.spec.kp).log().mean(-1, True), (kd / self.spec.kd + 0.01).log().mean(-1, True)
        return torch.cat([stiffness + 0.4, damping + 0.5], dim=-1).clamp(-2.2, 1.2)

    def _terrain(self, state: State) -> Tensor:
        """Each patch's height over the mean of all, the share that is known, and each row's share of holes."""
        if state.terrain_heights is None:
            return torch.zeros_like(state.joint_pos[:, :1]) + self.level.new_zeros(
                1, OBSERVATIONS["patches"] + OBSERVATIONS["holes"]
            )
        heights = state.terrain_heights / self.standing_height + 1
        is_known, holes = heights.abs() < HOLE_DEPTH, (heights < -HOLE_DEPTH).to(heights.dtype) @ self.rows
        known, heights = is_known.to(heights.dtype), torch.where(is_known, heights, 0.0)
        count = known.sum(1, keepdim=True)
        offsets = known * (heights - heights.sum(1, keepdim=True) / count.clamp(min=1))
        patches = (offsets @ self.patches) / (known @ self.patches).clamp(min=1)
        return torch.cat([patches * 5, count / SCAN_POINTS, holes * 3], dim=1)

    def observe(
        self,
        state: State,
        goal: Tensor,
        sent: Tensor,
        clock: Tensor,
        lagged: Tensor,
        kp: Tensor,
        kd: Tensor,
        limits: Tensor,
    ) -> Tensor:
        """In the order of `OBSERVATIONS`, at about unit size.

        `goal` is the velocity command and then the relative height. `sent` are the last targets, whoever chose them.
        `lagged` has the size `LAGGED`. `limits` are `limit_ratios`.
        """
        command, height = goal.split([3, 1], dim=1)
        parts = [
            state.base_lin_vel * 1.5,
            state.base_ang_vel * (6 / self.spin),
            (state.rotation()[:, 2] - self.level) * 10,
            command * 1.5,
            (state.joint_pos - self.default_joint_pos) * 4,
            state.joint_vel * (4 / self.speed_scale),
            self.action(sent, kp) * 0.5,
            clock * 1.5,
            state.foot_contact - 0.5,
            self._gains(kp, kd) * 2 + torch.zeros_like(clock),
            (state.base_lin_vel - lagged[:, :3]) * 6,
            (height.clamp(*HEIGHTS) - 0.9) * 15,
            (state.base_ang_vel - lagged[:, 3:6]) * (6 / self.spin),
            self._terrain(state),
            limits + torch.zeros_like(height),
            (state.joint_vel - lagged[:, 6:18]) * (4 / self.speed_scale),
            self.action(lagged[:, 18:], kp) * 0.5,
        ]
        return torch.cat(parts, dim=1).clamp(-6, 6)


def limit_ratios(torque: Tensor, speed: Tensor, power: Tensor) -> Tensor:
    """From the limits over their defaults, the logarithms of the least for each kind of joint, and then of power's."""
    joints = [ratio.unflatten(-1, (4, 3)).amin(-2) for ratio in (torque, speed)]
    return torch.cat([*joints, power.sqrt()], dim=-1).clamp(0.15, 1).log()


def _rows() -> np.ndarray:
    """The mean over each row of the scan, where the feet go."""
    along, across = np.indices(SCAN_SHAPE).reshape(2, -1, 1)
    return ((along - 1 == np.arange(OBSERVATIONS["holes"])) & (np.abs(across - SCAN_SHAPE[1] // 2) <= 3)) / 7


def _patches() -> np.ndarray:
    """1 where a point of the scan lies in a patch. Each is 3 by 3 points, and the outermost ring is left out."""
    along, across = (np.indices(SCAN_SHAPE).reshape(2, -1, 1) - 1) // 3
    patch_along, patch_across = np.indices(PATCHES).reshape(2, 1, -1)
    return ((along == patch_along) & (across == patch_across)).astype(float)
