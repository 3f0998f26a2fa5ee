"""SafeMind's Isaac Lab tasks. Importing this package registers them; Isaac Lab does that by itself."""

import importlib
from collections.abc import Callable
from typing import Any

import gymnasium

from safemind.robots import robot_specs
from safemind_tasks.cpu_support import allow_pinned_memory_without_cuda

__all__: list[str] = []

TASKS = {
    f"SafeMind-Velocity-{kind}-{spec.task_name}": (f"{__name__}.{kind.lower()}_env_cfg", name)
    for kind in ("Flat", "Rough", "Semantic")
    for name, spec in robot_specs().items()
}
"""Each task ID's configuration module and robot."""


def _entry_point(function: str, module: str, robot: str) -> Callable[[], Any]:
    """Isaac Lab wants a plain function without arguments, and the configurations must be imported late."""
    return lambda: getattr(importlib.import_module(module), function)(robot)


allow_pinned_memory_without_cuda()
for _task, _source in TASKS.items():
    gymnasium.register(
        id=_task,
        entry_point="isaaclab.envs:ManagerBasedRLEnv",
        disable_env_checker=True,
        kwargs={
            "env_cfg_entry_point": _entry_point("env_cfg", *_source),
            "rsl_rl_cfg_entry_point": _entry_point("agent_cfg", *_source),
        },
    )
