"""The scripted trot, as actions of the velocity tasks."""

import functools
from typing import Any

from torch import Tensor

from safemind.control.port import find_shield_term
from safemind.robots import load_robot
from safemind.walking.trot import Trot


@functools.cache
def _trot(name: str, device: str) -> Trot:
    robot = load_robot(name)
    return Trot(robot, robot.spec.gait_frequency, device)


def trot_actions(env: Any) -> Tensor:
    """For the environment's present state."""
    spec = load_robot(find_shield_term(env).robot_name).spec
    command = env.command_manager.get_command("base_velocity")
    cycles = env.episode_length_buf * env.step_dt * spec.gait_frequency
    lin_vel, moving = env.scene["robot"].data.root_link_lin_vel_b.torch, command.norm(dim=1) > 0.05
    return _trot(spec.name, env.device).offsets(cycles, command, lin_vel, moving) / spec.action_scale
