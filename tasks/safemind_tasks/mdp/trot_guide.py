"""The scripted trot, as actions of the velocity tasks."""

import functools
from typing import Any

from torch import Tensor

from safemind.robots import load_robot
from safemind.walking.trot import Trot
from safemind_tasks.mdp.truth import snapshot


@functools.cache
def _trot(name: str, device: str) -> Trot:
    robot = load_robot(name)
    return Trot(robot, robot.spec.gait_frequency, device)


def trot_actions(env: Any) -> Tensor:
    """For the environment's present state."""
    now = snapshot(env)
    return _trot(now.robot.spec.name, env.device).action(now.cycles, now.command, now.lin_vel)[
        :, : env.action_manager.total_action_dim
    ]
