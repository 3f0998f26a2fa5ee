"""The trained policies and shields that come with the package. Each is a folder with its weights and its bundle."""

from pathlib import Path


def _folders(name: str) -> dict[str, Path]:
    return {path.name: path for path in sorted((Path(__file__).parent / name).glob("*")) if path.is_dir()}


def shipped_policies() -> dict[str, Path]:
    return _folders("policies")


def shipped_shields() -> dict[str, Path]:
    return _folders("shields")


def policy_path(policy: str | Path) -> Path:
    """A shipped policy's folder if `policy` is a string that names one. Write "./a1" for a folder of that name."""
    shipped = shipped_policies().get(policy.casefold()) if isinstance(policy, str) else None
    return shipped or Path(policy).expanduser()
