"""The trained policies and shields that come with the package. Each is a folder with its weights and its bundle."""

from pathlib import Path

from safemind.common.extensions import own_folders

_PACKAGE = Path(__file__).parents[1]


def _folders(*parents: Path) -> dict[str, Path]:
    folders = [path for parent in parents for path in sorted(parent.glob("*")) if path.is_dir()]
    return {path.name: path for path in folders if path.name != "__pycache__" and not (path / "__init__.py").exists()}


def shipped_policies() -> dict[str, Path]:
    return _folders(_PACKAGE / "policies")


def shipped_shields() -> dict[str, Path]:
    """With the user's own, which replace those of the same name."""
    return _folders(_PACKAGE / "shields", *own_folders("shields"))


def is_packaged(folder: Path) -> bool:
    """Whether it came with SafeMind, rather than from a folder of the user's."""
    return _PACKAGE in folder.parents


def policy_path(policy: str | Path) -> Path:
    """A shipped policy's folder if `policy` is a string that names one. Write "./a1" for a folder of that name."""
    shipped = shipped_policies().get(policy.casefold()) if isinstance(policy, str) else None
    return shipped or Path(policy).expanduser()
