"""One description per robot. The USD, the MuJoCo model and the filter's model all derive from it."""

import functools
import importlib
import pkgutil

from safemind.errors import choose
from safemind.robots.description import Robot
from safemind.robots.spec import Limits, RobotSpec
from safemind.robots.urdf import read_robot

__all__ = ["Limits", "Robot", "RobotSpec", "load_robot", "robot_spec", "robot_specs"]


@functools.cache
def robot_specs() -> dict[str, RobotSpec]:
    """Every robot, by name: each module of this package that defines `SPEC` is one."""
    modules = (importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    return {module.SPEC.name: module.SPEC for module in modules if hasattr(module, "SPEC")}


def robot_spec(name: str) -> RobotSpec:
    """It needs no URDF, and so none of the extras."""
    return choose("robot", name, robot_specs())


@functools.cache
def load_robot(name: str) -> Robot:
    """Read a robot's URDF."""
    return read_robot(robot_spec(name))
