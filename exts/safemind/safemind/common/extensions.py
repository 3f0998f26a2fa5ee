"""Users' own robots, barriers and shields, which live outside the package in the folders of SAFEMIND_PATH."""

import importlib.machinery
import importlib.util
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


def modules_of(kind: str, may_shadow: bool = False) -> list[ModuleType]:
    """Import every module of `safemind.KIND`, and then the user's as if they lay in it.

    With `may_shadow`, a user's module may have the name of one of the package's, which stays importable.
    """
    package = importlib.import_module(f"safemind.{kind}")
    built_in = next(iter(package.__path__))
    package.__path__ = [built_in, *map(str, own_folders(kind))]
    folders: dict[str, str] = {}
    modules = []
    for folder in package.__path__:
        for found in pkgutil.iter_modules([folder]):
            first, folders[found.name] = folders.get(found.name), folder
            if first is None:
                modules.append(importlib.import_module(f"{package.__name__}.{found.name}"))
            elif may_shadow and first == built_in:
                modules.append(_import_from(folder, f"{package.__name__}.{found.name}"))
            elif first != folder:
                raise UserError(f"Rename {found.name} in {folder}: {first} has a module of that name.")
    return modules


def _import_from(folder: str, name: str) -> ModuleType:
    """It leaves alone the module that has this name already."""
    spec = importlib.machinery.PathFinder.find_spec(name, [folder])
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
