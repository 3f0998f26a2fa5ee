"""What it is to walk well, for the surrogate policies and the backup policy alike."""

import torch
from torch import Tensor

from safemind.backup.switch import PERIOD
from safemind.model import GRAVITY
from safemind_agents.batch.walk import Walk

DIAGONALS = (1.0, -1.0, -1.0, 1.0)


def total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


def miss(walk: Walk) -> Tensor:
    """Of the commanded velocity [m/s]."""
    return (walk.now.velocity[:, :2] - walk.now.goal[:, :2]).norm(dim=1, keepdim=True)


def figures(walk: Walk, fell: Tensor, rows: slice | Tensor = slice(None)) -> dict[str, Tensor]:
    return {"tracking": miss(walk)[rows].mean(), "falls per minute": (fell * (60 / PERIOD))[rows].mean()}


class Walking:
    """Gains times a discount for each fault, so that it is never better to fall and every fault still counts."""

    def __init__(self, walk: Walk) -> None:
        self._walk, self._ranges = walk, torch.tensor(walk.robot.joint_ranges.T.tolist())
        self.strictness = torch.ones(())
        """The weight on all faults. At its full weight, a policy that cannot walk yet would learn to stand."""

    def __call__(self, rhythm: Tensor, tilt: Tensor, height: Tensor, faults: Tensor, thrift: Tensor | float) -> Tensor:
        """`rhythm` is one more gain, and `tilt` the error in it in units of what is tolerated.

        `height` is the goal, and `thrift` the weight on torque.
        """
        robot, now, motion, missed = self._walk.robot, self._walk.now, self._walk.motion, miss(self._walk)
        limits, (low, high), joints = robot.limits, self._ranges, motion.joint_pos
        turning = (now.velocity[:, 5:] - now.goal[:, 2:3]) / 0.5
        gains = 0.3 + 0.35 * (-((missed / 0.3) ** 2)).exp() + 0.5 * (-missed / 0.8).exp() + 0.3 * (-(turning**2)).exp()
        sole_speed, feet = (
            motion.sole_vel.unflatten(1, (4, 3))[..., :2].norm(dim=2),
            motion.foot_pos.unflatten(1, (2, 2, 3)),
        )
        gaps = torch.cat([feet[:, 0] - feet[:, 1], feet[:, :, 0] - feet[:, :, 1]], dim=1).norm(dim=2)
        faults = self.strictness * (
            faults
            + total(0.5 * torch.minimum(tilt**2, 2 * tilt) + 1.5 * (tilt - 0.8).clamp(0, 0.3))
            + 25 * (now.height - height) ** 2 * (0.2 + 0.8 * (-((missed / 0.6) ** 2)).exp())
            + 0.015 * total(now.velocity[:, 3:5] ** 2)
            + 0.2 * motion.base_lin_vel_w[:, 2:] ** 2
            + 0.05 * total(sole_speed * (motion.foot_force > 0))
            + 0.1 * total((sole_speed > 0.9 * limits.swing_speed) & (now.lifts < 0.12))
            + 0.3 * total((1 - gaps / (2 * limits.min_leg_distance)).relu())
            + 2 * total((0.1 - torch.minimum(joints - low, high - joints)).relu())
            + thrift * total(motion.torques[:, :12] ** 2) / (robot.mass * GRAVITY * robot.standing_height) ** 2
        )
        # The second term still tells bad from worse when the first has vanished.
        return (gains + rhythm) * (-faults).exp() + 0.5 * (-faults / 6).exp()
