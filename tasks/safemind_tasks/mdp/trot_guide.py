"""A kinematic trot that the policy imitates at the very start, so that PPO begins from a robot that lifts its feet."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from safemind.dynamics import GRAVITY, RigidBodyModel, State
from safemind.robots import Robot, load_robot
from safemind_agents.shield_port import find_shield_term

_LEAD = 0.04
"""Makes up for the delay and the drives' lag [s]."""
_PLACEMENT = 0.3
"""The share of the capture point's offset by which a swing foot answers a velocity error."""


class Trot:
    """Raibert's foot placement, through the legs' Jacobians in the default pose."""

    def __init__(self, robot: Robot, device: str = "cpu") -> None:
        self._robot = robot
        resting = torch.tensor([[1, *[0] * 9, *robot.spec.default_joint_pos, *[0] * 16]], dtype=torch.float32)
        feet = RigidBodyModel(robot)(State.unpack(resting)).feet
        self._inverse = feet.jacobian[0, :, :, 6:].flatten(0, 1).inverse().to(device)
        self._turning = torch.stack([-feet.position[0, :, 1], feet.position[0, :, 0]], dim=1).to(device)
        self._pairs = torch.tensor([1.0, -1.0, -1.0, 1.0], device=device)

    def __call__(self, time: Tensor, command: Tensor, lin_vel: Tensor) -> Tensor:
        """Actions for the robot's own scale and default pose."""
        robot, spec = self._robot, self._robot.spec
        phase = 2 * math.pi * spec.gait_frequency * (time[:, None] + _LEAD)
        moving = self._pairs * (command.norm(dim=1, keepdim=True) > 0.05)
        swing, reach = (phase.sin() * moving).clamp(min=0), -phase.cos() * moving
        stride = (command[:, None, :2] + command[:, 2:, None] * self._turning) / (4 * spec.gait_frequency)
        correction = _PLACEMENT * math.sqrt(robot.standing_height / GRAVITY) * (lin_vel - command)[:, None, :2]
        along = reach[..., None] * stride + swing[..., None] * correction
        offset = torch.cat([along, spec.swing_height * swing[..., None]], dim=2)
        return offset.flatten(1) @ self._inverse.T / spec.action_scale


@functools.cache
def _trot(robot: str, device: str) -> Trot:
    return Trot(load_robot(robot), device)


def trot_actions(env: Any) -> Tensor:
    """For the environment's present state."""
    command, lin_vel = (
        env.command_manager.get_command("base_velocity"),
        env.scene["robot"].data.root_link_lin_vel_b.torch,
    )
    return _trot(find_shield_term(env).robot_name, env.device)(env.episode_length_buf * env.step_dt, command, lin_vel)
