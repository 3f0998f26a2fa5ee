"""From a checkpoint to a bundle, without starting a simulator."""

from pathlib import Path
from typing import Any

import torch
from rsl_rl.modules import MLP, EmpiricalNormalization
from torch import nn

from safemind.common.errors import UserError
from safemind.control.weights import ShieldParts, ready_parts
from safemind.export import WiredPolicy, write_bundle
from safemind.policies.spec import PolicySpec
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Settings
from safemind_agents import checkpoint


def check_exportable(saved: dict[str, Any], advice: str = "") -> None:
    actor = saved["actor_state_dict"]
    reason = checkpoint.own_section(saved)["policy"].get("unsupported")
    if {name.split(".")[0] for name in actor} - {"mlp", "obs_normalizer", "distribution"} or len(
        _weights(actor)[-1]
    ) != 12:
        reason = reason or "its actor is not a feed-forward MLP with twelve outputs"
    if reason:
        raise UserError(f"This policy cannot be exported, because {reason}. {advice}".rstrip())


def load_modules(saved: dict[str, Any]) -> tuple[WiredPolicy, ShieldParts]:
    """The torch modules that a checkpoint holds, and the ready shield's for the parts that it did not train."""
    section = checkpoint.own_section(saved)
    check_exportable(saved)
    safety_filter = SafetyFilter(FilterCfg.from_dict(section["filter_cfg"]))
    parts = ready_parts(safety_filter.cfg.robot)._replace(filter=safety_filter)
    if section["shielded"]:
        safety_filter.load_state_dict(section["filter_state_dict"])
    if section.get("encoder_state_dict"):
        parts.encoder.load_state_dict(section["encoder_state_dict"])
    network = _network(saved["actor_state_dict"], section["activation"])
    joint_names = load_robot(safety_filter.cfg.robot).spec.joint_names
    return WiredPolicy(network, PolicySpec.from_dict(section["policy"]), joint_names).eval(), parts


def export_checkpoint(source: Path, directory: Path) -> Path:
    """`source` is a checkpoint, or a run folder for its latest."""
    return export_saved(checkpoint.read(source), directory)


def export_saved(saved: dict[str, Any], directory: Path) -> Path:
    section = saved["safemind"]
    training = {"task": section["task"], "iterations": saved["iter"] + 1}
    training |= {name: section[name] for name in ("method", "pretraining") if section.get(name)}
    settings = Settings.from_dict(section["settings"])
    return write_bundle(directory, *load_modules(saved), settings, training, section["shielded"])


def _weights(actor: dict[str, torch.Tensor]) -> list[torch.Tensor]:
    return [value for name, value in actor.items() if name.startswith("mlp.") and name.endswith(".weight")]


def _network(actor: dict[str, torch.Tensor], activation: str) -> nn.Module:
    """The actor's normaliser and mean."""
    weights = _weights(actor)
    inputs, network = weights[0].shape[1], nn.Sequential()
    if "obs_normalizer._mean" in actor:
        network.add_module("obs_normalizer", EmpiricalNormalization(inputs))
    network.add_module("mlp", MLP(inputs, 12, [len(weight) for weight in weights[:-1]], activation))
    network.load_state_dict({name: value for name, value in actor.items() if not name.startswith("distribution.")})
    return network
