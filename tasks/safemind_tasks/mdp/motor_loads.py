"""What the motors went through, at the rate of the physics. Peaks fall between the policy's steps."""

from typing import Any

import torch
from torch import Tensor

from safemind.walking.observed_limits import heated


class MotorLoads:
    """Joints are in the filter's order."""

    def __init__(self, env: Any, asset: Any, joints: Tensor) -> None:
        self._env, self._asset, self._joints = env, asset, joints
        self.torques, self.joint_vels = torch.zeros(2, env.num_envs, env.cfg.decimation, 12, device=env.device)
        """Before each of the last policy step's ticks."""
        self.heat, self.estimated_heat = torch.zeros(2, env.num_envs, 12, device=env.device)
        """The second is as a policy reckons it, from its own targets."""

    def record(self, tick: int) -> None:
        self.torques[:, tick] = self._asset.actuators.applied_effort.torch[:, self._joints]
        self.joint_vels[:, tick] = self._asset.data.joint_vel.torch[:, self._joints]
        if not tick:  # the actuators still report the previous episode
            self.torques[:, 0] *= self._env.episode_length_buf[:, None] > 0

    def warm(self, targets: Tensor, gains: list[Tensor], limits: Tensor) -> None:
        """Call it at each of the policy's steps, with the `targets` that were held until now."""
        data, period, (kp, kd) = self._asset.data, self._env.step_dt, gains
        asked = kp * (targets - data.joint_pos.torch[:, self._joints]) - kd * data.joint_vel.torch[:, self._joints]
        self.estimated_heat[:] = heated(self.estimated_heat, asked, limits, period)
        self.heat[:] = heated(self.heat, self.torques.square().mean(1).sqrt(), limits, period)

    def reset(self, env_ids: Tensor | slice) -> None:
        for values in (self.torques, self.heat, self.estimated_heat):
            values[env_ids] = 0.0
