"""Users' own robots, barriers and shields, which live outside the package in the folders of SAFEMIND_PATH."""

import importlib
import os
import pkgutil
from pathlib import Path
from types import ModuleType

from safemind.common.errors import UserError

_VARIABLE, _KINDS = "SAFEMIND_PATH", ("robots", "barriers", "shields")


def own_folders(kind: str) -> list[Path]:
    roots = [Path(root).expanduser().absolute() for root in os.getenv(_VARIABLE, "").split(os.pathsep) if root]
    for root in roots:
        if not any((root / name).is_dir() for name in _KINDS):
            raise UserError(f"{_VARIABLE} names {root}, which has none of the folders {', '.join(_KINDS)}.")
    return [root / kind for root in roots if (root / kind).is_dir()]


def modules_of(kind: str) -> list[ModuleType]:
    """Import every module of `safemind.KIND`, and the user's as if they lay in it."""
    package = importlib.import_module(f"safemind.{kind}")
    package.__path__ = [next(iter(package.__path__)), *map(str, own_folders(kind))]
    names: dict[str, str] = {}
    for folder in package.__path__:
        for module in pkgutil.iter_modules([folder]):
            if names.setdefault(module.name, folder) != folder:
                raise UserError(f"Rename {module.name} in {folder}: {names[module.name]} has a module of that name.")
    return [importlib.import_module(f"{package.__name__}.{name}") for name in names]
