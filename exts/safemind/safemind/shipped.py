"""The trained policies that come with the package. Each is a run folder: a checkpoint and its bundle."""

from pathlib import Path

_ROOT = Path(__file__).parent / "policies"


def shipped_policies() -> dict[str, Path]:
    return {path.name: path for path in sorted(_ROOT.glob("*")) if path.is_dir()}


def policy_path(policy: str | Path) -> Path:
    """A shipped policy's folder if `policy` is a string that names one. Write "./a1" for a folder of that name."""
    shipped = shipped_policies().get(policy.casefold()) if isinstance(policy, str) else None
    return shipped or Path(policy).expanduser()
