"""Brings stored weights to today's form, as a shield's file or a checkpoint is loaded.

The filter of format 1 learned the errors of a model that held the torque constant, and its weights would mislead
today's. They give way to the packaged shield's for the same robot. Before format 3, a shield's switch knew only the
backup policy's risk, and not the policy's. It gives way likewise.
"""

import warnings
from dataclasses import asdict, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, gelu, pad

from safemind.migrations import FORMER_MOTOR_LIMITS, NO_PICTURE
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Settings
from safemind.terrains.scan import scan_points

_PACKAGED = Path(__file__).parents[1] / "shields"
_LENDER = "go2"
"""Of a switch to a robot that has no packaged one. Its inputs are dimensionless."""
_OPTIONAL_BARRIERS = {"clearance", "landing", "leg_collision", "slip", "support"}


def current_shield(saved: dict[str, Any]) -> dict[str, Any]:
    """From format 1 or 2. The backup policy had fewer inputs and units. Padded with zeros, it acts alike."""
    spec, stored = load_robot(saved["filter_cfg"]["robot"]).spec, saved["stepper"]
    lent, ratio = (_packaged(spec.name) or _packaged(_LENDER))["stepper"], spec.kd / spec.kp
    network, like = (
        {name[8:]: values for name, values in each.items() if name.startswith("network.")} for each in (stored, lent)
    )
    stepper = lent | {f"network.{name}": values for name, values in resized(network, like).items()}
    stepper["support"] = stored.get("support", torch.zeros(12))
    if saved["format_version"] == 2:
        gains = {
            "kp": [min(17.0, 0.28 * spec.kp), 1.3 * spec.kp],
            "kd_over_kp": [0.55 * ratio, 1.4 * ratio],
            "kd": [0.0, 1.5],
        }
        warnings.warn(
            "This shield is of format 2, so its switch is replaced by a ready shield's. All else is kept.", stacklevel=2
        )
        return saved | {"stepper": stepper, "trained_gains": gains}
    safety_filter = _todays_filter(saved["filter_cfg"], True)
    gains = {"kp": [0.28 * spec.kp, 1.3 * spec.kp], "kd_over_kp": [0.65 * ratio, 1.35 * ratio]}
    current = {"filter_cfg": asdict(safety_filter.cfg), "filter": safety_filter.state_dict()}
    return saved | current | {"stepper": stepper, "trained_gains": gains}


def resized(weights: dict[str, Tensor], like: dict[str, Tensor]) -> dict[str, Tensor]:
    """A perceptron's, with as many inputs and hidden units as `like` has. New ones are idle.

    Inputs are added or cut at the end, and hidden units at both ends, which keeps mirrored pairs paired.
    """
    result = {}
    for name, values in weights.items():
        rows, *columns = (new - old for new, old in zip(like[name].shape, values.shape, strict=True))
        sides = [(0, more) if name == "0.weight" else (more // 2, more // 2) for more in columns]
        result[name] = pad(values, [*chain(*sides), rows // 2, rows // 2])
    return result


def current_encoder(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """An earlier one also took a picture of the region. What it made of no picture becomes a bias."""
    if "vision.0.weight" not in weights:
        return weights
    seen = torch.tensor(NO_PICTURE, device=weights["vision.0.weight"].device)
    for layer in ("vision.0", "vision.2"):
        seen = gelu(conv2d(seen, weights[f"{layer}.weight"], weights[f"{layer}.bias"], 2, 1))
    situation, vision, text = weights["fusion.0.weight"].split([64, 16, 32], dim=1)
    return {name: values for name, values in weights.items() if not name.startswith("vision.")} | {
        "fusion.0.weight": torch.cat([situation, text], dim=1),
        "fusion.0.bias": weights["fusion.0.bias"] + vision @ seen.mean((1, 2)),
    }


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


def described_policy(section: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of format 1 or 2 had a description of its own kind. These are a policy file's settings."""
    stored, robot = section["policy"], load_robot(section["filter_cfg"]["robot"])
    joints, pose, terms = list(stored["action_joints"]), np.array(stored["action_offset"]), []
    for old in stored["observations"]:
        term = {key: value for key, value in old.items() if value is not None and key != "joints"}
        if old["joints"]:
            term["pick"] = [joints.index(joint) for joint in old["joints"]]
        if term["source"] == "joint_pos":
            term["offset"] = (term["offset"] - pose[term["pick"]]).tolist()
        if term["source"] == "height_scan":
            term["unknown"] = term.pop("height")
        if term["source"] == "terrain_scan":
            term["points"] = scan_points(robot).round(6).tolist()
        terms.append(term)
    order = [robot.spec.joint_names.index(joint) for joint in joints]
    gains = {name: np.broadcast_to(section["settings"][name], 12)[order].tolist() for name in ("kp", "kd")}
    kept = {
        name: stored[name] for name in ("rate_hz", "action_scale", "max_action", "target_range") if stored.get(name)
    }
    return (
        {"robot": robot.spec.name, "joints": joints, "default_pose": pose.tolist(), "observations": terms}
        | gains
        | kept
    )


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
