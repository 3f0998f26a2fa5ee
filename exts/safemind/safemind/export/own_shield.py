"""Exports a shield with no training, for a user's robot or with a user's barriers."""

import sys
from dataclasses import replace
from pathlib import Path

import torch

from safemind.control.migrations import current_encoder
from safemind.control.weights import FILE_NAME, read_parts, ready_parts, with_fitted_backup
from safemind.export.bundle import write_bundle
from safemind.projection import SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Settings


def write_own_shield(robot: str, directory: Path, weights: Path | None, terrain: bool) -> Path:
    """With every barrier. Its learned parts are those of a shield's file or a checkpoint, or else the ready ones."""
    parts = read_parts(weights.parent) if weights and weights.name == FILE_NAME else ready_parts(robot)
    learned = parts.filter
    if weights and weights.name != FILE_NAME:
        parts = with_fitted_backup(parts, weights.parent)
        section = torch.load(weights, "cpu", weights_only=True)["safemind"]
        learned = SafetyFilter.stored(section["filter_cfg"], section["filter_state_dict"])
        parts.encoder.load_state_dict(current_encoder(section.get("encoder_state_dict") or parts.encoder.state_dict()))
    safety_filter = SafetyFilter.nominal(replace(learned.cfg, barriers=None, terrain=terrain)).adopt(learned)
    is_nominal, barriers = parts.backup is None, safety_filter.barriers.by_default
    settings = replace(Settings.of(load_robot(robot)), recovery=not is_nominal, barriers=barriers)
    training = {"nominal": is_nominal}
    return write_bundle(directory / "bundle", None, parts._replace(filter=safety_filter), settings, training)


if __name__ == "__main__":
    name, output, file, scan = sys.argv[1:]
    write_own_shield(name, Path(output), Path(file) if file else None, bool(scan))
