"""A ready shield's trained weights. Training starts from them, and exports take their stepper from them."""

from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import torch

from safemind.common.errors import UserError
from safemind.common.files import atomic_file
from safemind.common.shipped import shipped_shields
from safemind.robots import load_robot
from safemind.semantics.encoder import SemanticEncoder
from safemind.shield.filter import FilterCfg, SafetyFilter
from safemind.shield.recovery.stepper import Stepper

FILE_NAME = "shield.pt"
FORMAT_VERSION = 1


class ShieldParts(NamedTuple):
    filter: SafetyFilter
    stepper: Stepper | None
    encoder: SemanticEncoder


def save_parts(parts: ShieldParts, directory: Path) -> None:
    weights = {name: part.state_dict() for name, part in parts._asdict().items()}
    with atomic_file(directory / FILE_NAME) as scratch:
        torch.save({"format_version": FORMAT_VERSION, "filter_cfg": asdict(parts.filter.cfg), **weights}, scratch)


def ready_parts(robot: str) -> ShieldParts:
    """The robot's shipped shield. If it has none: an untrained filter, no stepper, and another robot's encoder."""
    shields = shipped_shields()
    directory = shields.get(robot) or next(iter(shields.values()))
    saved = torch.load(directory / FILE_NAME, "cpu", weights_only=True)
    if saved["format_version"] != FORMAT_VERSION:
        raise UserError(f"{directory} has format {saved['format_version']}, and this SafeMind reads {FORMAT_VERSION}.")
    with torch.random.fork_rng(devices=[]):
        if robot in shields:
            safety_filter, stepper = SafetyFilter(FilterCfg.from_dict(saved["filter_cfg"])), Stepper(load_robot(robot))
            safety_filter.load_state_dict(saved["filter"])
            stepper.load_state_dict(saved["stepper"])
        else:
            safety_filter, stepper = SafetyFilter(FilterCfg(robot)), None
        encoder = SemanticEncoder()
    encoder.load_state_dict(saved["encoder"])
    return ShieldParts(safety_filter, stepper, encoder)


def start_from_ready_shield(safety_filter: SafetyFilter) -> None:
    """Copy the learned parts that fit. A barrier that the ready shield lacks starts untrained."""
    ready = ready_parts(safety_filter.cfg.robot).filter
    if (ready.cfg.members, ready.cfg.hidden) == (safety_filter.cfg.members, safety_filter.cfg.hidden):
        safety_filter.residual.load_state_dict(ready.residual.state_dict())
    theirs, ours = ([barrier.name for barrier in each.barriers.on_state] for each in (ready, safety_filter))
    safety_filter.adapter.adopt(ready.adapter, torch.tensor([[name == other for other in theirs] for name in ours]))
