"""Brings the weights of format 1 to today's form, as a shield's file or a checkpoint is loaded.

That filter learned the errors of a model that held the torque constant, and its weights would mislead today's. They
give way to the packaged shield's for the same robot. That backup policy had no learned barrier, and borrows one.
"""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from safemind.backup import BackupPolicy
from safemind.migrations import FORMER_MOTOR_LIMITS
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Settings

_PACKAGED = Path(__file__).parents[1] / "shields"
_LENDER = "go2"
"""Of a learned barrier to a robot that has no packaged one. Its inputs are dimensionless."""
_OPTIONAL_BARRIERS = {"clearance", "landing", "leg_collision", "slip", "support"}


def shield_from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """The backup policy had fewer inputs and units. Padded with zeros, it acts alike."""
    robot = load_robot(saved["filter_cfg"]["robot"])
    with torch.random.fork_rng(devices=[]):
        padded = {name: torch.zeros_like(values) for name, values in BackupPolicy(robot).state_dict().items()}
    lent = (_packaged(robot.spec.name) or _packaged(_LENDER))["stepper"]
    for name, values in ({n: v for n, v in lent.items() if n.startswith("barrier.")} | saved["stepper"]).items():
        padded[name][tuple(map(slice, values.shape))] = values
    safety_filter, ratio = _todays_filter(saved["filter_cfg"], True), robot.spec.kd / robot.spec.kp
    gains = {"kp": [0.28 * robot.spec.kp, 1.3 * robot.spec.kp], "kd_over_kp": [0.65 * ratio, 1.35 * ratio]}
    current = {"filter_cfg": asdict(safety_filter.cfg), "filter": safety_filter.state_dict()}
    return saved | current | {"stepper": padded, "trained_gains": gains}


def checkpoint_from_version_1(section: dict[str, Any]) -> dict[str, Any]:
    """The policy, the encoder and the limits stay."""
    safety_filter = _todays_filter(section["filter_cfg"], section["shielded"])
    settings = replace(Settings.from_dict(section["settings"]), max_correction=Settings.max_correction)
    # Only a task that named its barriers had fewer than all of them.
    if settings.barriers is None and set(safety_filter.barriers.names) >= _OPTIONAL_BARRIERS:
        robot = load_robot(safety_filter.cfg.robot)
        own = asdict(robot.limits.updated(FORMER_MOTOR_LIMITS.get(robot.spec.name)))
        changed = {name: value for name, value in asdict(settings.limits).items() if value != own[name]}
        settings = replace(settings, barriers=safety_filter.barriers.by_default).with_limits(changed)
    kept = {name: value for name, value in section.items() if name not in ("filter_optimizer_state_dict", "risk_state")}
    current = {"filter_cfg": asdict(safety_filter.cfg), "filter_state_dict": safety_filter.state_dict()}
    return kept | current | {"format_version": 2, "settings": asdict(settings)}


def _todays_filter(cfg: dict[str, Any], was_trained: bool) -> SafetyFilter:
    safety_filter = SafetyFilter.nominal(FilterCfg.from_dict(cfg))
    if was_trained:
        if packaged := _packaged(cfg["robot"]):
            safety_filter.adopt(SafetyFilter.stored(packaged["filter_cfg"], packaged["filter"]))
        warnings.warn(
            "This file's filter is of format 1, so its learned model error and gains are replaced by "
            f"{'those of the ready shield' if packaged else 'nominal ones; run fit-shield again'}. All else is kept.",
            stacklevel=2,
        )
    return safety_filter


def _packaged(robot: str) -> dict[str, Any]:
    file = _PACKAGED / robot / "shield.pt"
    return torch.load(file, "cpu", weights_only=True) if file.is_file() else {}
