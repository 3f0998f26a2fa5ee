"""The stages, in order. Each keeps its result in the output folder, so a second run does only what is left."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from safemind.command_filter.encoder import SemanticEncoder
from safemind.common.errors import UserError
from safemind.common.files import atomic_file
from safemind.control.weights import ShieldParts, save_parts
from safemind.export import write_bundle
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Settings
from safemind_agents.checkpoint import read_tensors
from safemind_agents.pretraining.vec_sim import GROUP
from safemind_agents.shield_training.backup import train_backup
from safemind_agents.shield_training.encoder import pretrain_encoder
from safemind_agents.shield_training.model_error import fit_residual, meta_train
from safemind_agents.shield_training.value import collect_takeovers, fit_barrier

_BACKUP_FILE = "stepper.pt"
_ENCODER_STEPS = 8
"""For each meta step."""
_TAKEOVER_ROUNDS = 4
"""For each round of the residual model."""
_FILTERED_SHARE = 1 / 3
"""Of the robots. They cost far more behind the filter."""


def fit_shield(
    robot_name: str,
    output: Path,
    iterations: int,
    rounds: int,
    meta_steps: int,
    num_envs: int,
    seed: int,
    start: Path | None = None,
) -> Path:
    """Write the weights and the bundle to `output`. `start` is a like robot's output, for a warm start."""
    if start and not (start / _BACKUP_FILE).is_file():
        raise UserError(f"{start} holds no {_BACKUP_FILE}. Give the output folder of an earlier fit-shield.")
    robot, robots, filtered = load_robot(robot_name), _whole_groups(num_envs), _whole_groups(num_envs * _FILTERED_SHARE)
    sizes = {"iterations": iterations, "rounds": rounds, "meta_steps": meta_steps, "num_envs": robots, "seed": seed}
    backup = train_backup(robot, output / _BACKUP_FILE, iterations, robots, seed, start and start / _BACKUP_FILE)

    def barrier() -> nn.Module:
        return fit_barrier(
            robot, backup, *collect_takeovers(robot, backup, _TAKEOVER_ROUNDS * rounds, robots, seed), seed
        )

    def learned_filter() -> nn.Module:
        torch.manual_seed(seed)
        fitted = SafetyFilter(FilterCfg(robot.spec.name))
        fit_residual(fitted, backup, rounds, filtered, seed)
        meta_train(fitted, backup, meta_steps, filtered, seed + 1000)
        return fitted

    parts = ShieldParts(SafetyFilter(FilterCfg(robot.spec.name)), backup, SemanticEncoder())
    _stage(backup.barrier, output / "barrier.pt", sizes, barrier)
    _stage(parts.filter, output / "filter.pt", sizes, learned_filter)
    _stage(parts.encoder, output / "encoder.pt", sizes, lambda: pretrain_encoder(_ENCODER_STEPS * meta_steps, seed))
    save_parts(parts, output)
    settings = replace(Settings.of(robot), barriers=parts.filter.barriers.by_default)
    started = {"start": read_tensors(start / _BACKUP_FILE)["robot"]} if start else {}
    return write_bundle(output / "bundle", None, parts, settings, sizes | started)


def _whole_groups(robots: float) -> int:
    return GROUP * math.ceil(robots / GROUP)


def _stage(part: nn.Module, file: Path, sizes: dict[str, Any], train: Callable[[], nn.Module]) -> None:
    """Give `part` the weights in `file`, having trained them first unless they were trained with these sizes."""
    saved = read_tensors(file) if file.exists() else None
    if not isinstance(saved, dict) or saved.get("sizes") != sizes:
        saved = {"sizes": sizes, "weights": train().state_dict()}
        with atomic_file(file) as scratch:
            torch.save(saved, scratch)
    part.load_state_dict(saved["weights"])
