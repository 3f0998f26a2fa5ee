"""SafeMind's Isaac Lab tasks. Importing this package registers them; Isaac Lab does that by itself."""

import importlib
from collections.abc import Callable
from typing import Any

import gymnasium

from safemind.robots import robot_specs
from safemind_tasks.cpu_support import allow_pinned_memory_without_cuda

__all__ = ["TASKS"]

TASKS = {f"SafeMind-Velocity-Flat-{spec.task_name}": name for name, spec in robot_specs().items()}
"""The robot of each task ID."""


def _entry_point(function: str, robot: str) -> Callable[[], Any]:
    """Isaac Lab wants a plain function without arguments, and the configurations must be imported late."""
    return lambda: getattr(importlib.import_module("safemind_tasks.flat_env_cfg"), function)(robot)


allow_pinned_memory_without_cuda()
for _task, _robot in TASKS.items():
    gymnasium.register(
        id=_task,
        entry_point="isaaclab.envs:ManagerBasedRLEnv",
        disable_env_checker=True,
        kwargs={
            "env_cfg_entry_point": _entry_point("flat_env_cfg", _robot),
            "rsl_rl_cfg_entry_point": _entry_point("flat_agent_cfg", _robot),
        },
    )
