"""A ready shield's trained weights. Training starts from them, and exports take their backup policy from them."""

from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import torch

from safemind.backup import BackupPolicy
from safemind.command_filter.encoder import SemanticEncoder
from safemind.common.errors import UserError
from safemind.common.files import atomic_file
from safemind.common.shipped import shipped_shields
from safemind.control.migrations import current_encoder, current_shield
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot

FILE_NAME = "shield.pt"
FORMAT_VERSION = 3


class ShieldParts(NamedTuple):
    filter: SafetyFilter
    backup: BackupPolicy | None
    encoder: SemanticEncoder


def save_parts(parts: ShieldParts, directory: Path) -> None:
    assert parts.backup
    weights = {
        key: part.state_dict()
        for key, part in (("filter", parts.filter), ("stepper", parts.backup), ("encoder", parts.encoder))
    }
    described = {"filter_cfg": asdict(parts.filter.cfg), "trained_gains": parts.backup.trained_gains}
    with atomic_file(directory / FILE_NAME) as scratch:
        torch.save({"format_version": FORMAT_VERSION, **described, **weights}, scratch)


def read_parts(directory: Path) -> ShieldParts:
    if not (directory / FILE_NAME).is_file():
        raise UserError(f"{directory} holds no {FILE_NAME}. Give the output folder of a finished fit-shield.")
    saved = torch.load(directory / FILE_NAME, "cpu", weights_only=True)
    if (version := saved["format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise UserError(f"{directory} has format {version}, and this SafeMind reads up to {FORMAT_VERSION}.")
    saved = saved if version == FORMAT_VERSION else current_shield(saved)
    with torch.random.fork_rng(devices=[]):
        encoder, backup = (
            SemanticEncoder(),
            BackupPolicy(load_robot(saved["filter_cfg"]["robot"]), saved["trained_gains"]),
        )
    encoder.load_state_dict(current_encoder(saved["encoder"]))
    backup.load_state_dict(saved["stepper"])
    return ShieldParts(SafetyFilter.stored(saved["filter_cfg"], saved["filter"]), backup, encoder)


def ready_parts(robot: str, terrain: bool = False) -> ShieldParts:
    """The robot's trained shield. If it has none: a nominal filter, no backup policy, and another robot's encoder.

    With `terrain` the filter takes terrain heights, and its foothold barrier is untrained.
    """
    shields = {name: folder for name, folder in shipped_shields().items() if (folder / FILE_NAME).is_file()}
    parts = read_parts(shields.get(robot) or next(iter(shields.values())))
    if robot not in shields:
        return parts._replace(filter=SafetyFilter.nominal(FilterCfg(robot, terrain=terrain)), backup=None)
    if terrain:
        return parts._replace(filter=SafetyFilter.nominal(FilterCfg(robot, terrain=True)).adopt(parts.filter))
    return parts


def with_fitted_backup(parts: ShieldParts, folder: Path) -> ShieldParts:
    """A shield's file beside a checkpoint holds a backup policy and a switch that were fitted to its policy."""
    if not (folder / FILE_NAME).is_file():
        return parts
    backup, robot = read_parts(folder).backup, parts.filter.cfg.robot
    if not backup or backup.spec.name != robot:
        raise UserError(f"{folder / FILE_NAME} has no backup policy for {robot}.")
    return parts._replace(backup=backup)
