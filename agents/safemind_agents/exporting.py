"""From a checkpoint to a bundle, without starting a simulator."""

from pathlib import Path
from typing import Any

from safemind.common.errors import UserError
from safemind.control.weights import ShieldParts, ready_parts, with_fitted_backup
from safemind.export import WiredPolicy, write_bundle
from safemind.projection import FilterCfg, SafetyFilter
from safemind.settings import Settings
from safemind_agents import checkpoint
from safemind_agents.actor import StoredActor


def wired_policy(saved: dict[str, Any], advice: str = "") -> WiredPolicy:
    """A checkpoint's. `advice` follows a refusal."""
    section = checkpoint.own_section(saved)
    try:
        if reason := section["policy"].get("unsupported"):
            raise UserError(reason)
        return WiredPolicy(StoredActor(saved["actor_state_dict"], section["activation"]), section["policy"]).eval()
    except UserError as error:
        raise UserError(f"This policy cannot be exported: {str(error).rstrip('.')}. {advice}".rstrip()) from error


def load_modules(saved: dict[str, Any], folder: Path) -> tuple[WiredPolicy, ShieldParts]:
    """The torch modules of a checkpoint in `folder`, and the ready shield's for the parts that it did not train."""
    policy, section = wired_policy(saved), checkpoint.own_section(saved)
    safety_filter = SafetyFilter(FilterCfg.from_dict(section["filter_cfg"]))
    parts = ready_parts(safety_filter.cfg.robot)._replace(filter=safety_filter)
    if section["shielded"]:
        safety_filter.load_state_dict(section["filter_state_dict"])
    if section.get("encoder_state_dict"):
        parts.encoder.load_state_dict(section["encoder_state_dict"])
    return policy, with_fitted_backup(parts, folder)


def export_checkpoint(source: Path, directory: Path) -> Path:
    """`source` is a checkpoint, or a run folder for its latest."""
    return export_saved(checkpoint.read(source), checkpoint.find(source).parent, directory)


def export_saved(saved: dict[str, Any], folder: Path, directory: Path) -> Path:
    section, (policy, parts) = saved["safemind"], load_modules(saved, folder)
    training = {"task": section["task"], "iterations": saved["iter"] + 1}
    training |= {name: section[name] for name in ("method", "pretraining") if section.get(name)}
    settings = Settings.from_dict(section["settings"])
    return write_bundle(directory, policy, parts, settings, training, section["shielded"])
