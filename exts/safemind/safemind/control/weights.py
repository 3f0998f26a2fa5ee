"""A ready shield's trained weights. Training starts from them, and exports take their backup policy from them."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch

from safemind.backup import BackupPolicy
from safemind.command_filter.encoder import SemanticEncoder
from safemind.common.errors import UserError
from safemind.common.files import atomic_file
from safemind.common.shipped import shipped_shields
from safemind.control.migrations import shield_from_version_1
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot

FILE_NAME = "shield.pt"
FORMAT_VERSION = 2


class ShieldParts(NamedTuple):
    filter: SafetyFilter
    backup: BackupPolicy | None
    encoder: SemanticEncoder


def save_parts(parts: ShieldParts, directory: Path) -> None:
    weights = {
        key: part.state_dict() for key, part in zip(("filter", "stepper", "encoder"), parts, strict=True) if part
    }
    with atomic_file(directory / FILE_NAME) as scratch:
        torch.save({"format_version": FORMAT_VERSION, "filter_cfg": asdict(parts.filter.cfg), **weights}, scratch)


def ready_parts(robot: str, terrain: bool = False) -> ShieldParts:
    """The robot's trained shield. If it has none: a nominal filter, no backup policy, and another robot's encoder.

    With `terrain` the filter takes terrain heights, and its foothold barrier is untrained.
    """
    shields = {name: folder / FILE_NAME for name, folder in shipped_shields().items() if (folder / FILE_NAME).is_file()}
    saved = _read(shields.get(robot) or next(iter(shields.values())))
    with torch.random.fork_rng(devices=[]):
        encoder, backup = SemanticEncoder(), BackupPolicy(load_robot(robot), saved.get("trained_gains"))
    encoder.load_state_dict(saved["encoder"])
    if robot not in shields:
        return ShieldParts(SafetyFilter.nominal(FilterCfg(robot, terrain=terrain)), None, encoder)
    backup.load_state_dict(saved["stepper"])
    trained = SafetyFilter.stored(saved["filter_cfg"], saved["filter"])
    return ShieldParts(
        SafetyFilter.nominal(FilterCfg(robot, terrain=True)).adopt(trained) if terrain else trained, backup, encoder
    )


def _read(file: Path) -> dict[str, Any]:
    saved = torch.load(file, "cpu", weights_only=True)
    if (version := saved["format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise UserError(f"{file.parent} has format {version}, and this SafeMind reads up to {FORMAT_VERSION}.")
    return shield_from_version_1(saved) if version == 1 else saved
