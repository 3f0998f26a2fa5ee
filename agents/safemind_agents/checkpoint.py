"""The checkpoint format: rsl_rl's keys, and under "safemind" everything else that training and export need."""

import pickle
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from safemind.common.errors import UserError
from safemind.control.migrations import checkpoint_from_version_1, current_encoder, described_policy
from safemind.control.port import ShieldTerm
from safemind.projection import FilterCfg
from safemind.projection.barrier_set import ALWAYS
from safemind.robots import Robot, robot_spec
from safemind.settings import Settings
from safemind_agents.stock_checkpoint import is_stock

FORMAT_VERSION = 3
PRETRAINED = "pretrained.pt"
MAX_BYTES = 1 << 30
_CURRICULUM = ("terrain_levels", "terrain_types")
_MANY_LEVELS = 6


def capture(
    env: Any, term: ShieldTerm, optimizer: torch.optim.Optimizer, policy: dict[str, Any], activation: str
) -> dict[str, Any]:
    """Tensors and plain values only, so that it loads without unpickling code."""
    risk_state = term.controller.filter_memory.adapter._asdict()
    terrain = env.scene.terrain
    curriculum = {name: getattr(terrain, name).clone() for name in _CURRICULUM if hasattr(terrain, name)}
    section = {
        "format_version": FORMAT_VERSION,
        "task": getattr(env, "task_name", env.spec and env.spec.id),
        "shielded": term.enabled,
        "policy": policy,
        "activation": activation,
        "settings": asdict(term.settings),
        "limits": term.named_limits,
        "filter_cfg": asdict(term.filter.cfg),
        "filter_state_dict": term.filter.state_dict(),
        "filter_optimizer_state_dict": optimizer.state_dict(),
        "risk_state": {name: values.clone() for name, values in risk_state.items()},
        "curriculum": curriculum,
        "steps": env.common_step_counter,
    }
    return {"safemind": section}


def pretrained(robot: Robot, policy: dict[str, Any], record: dict[str, int]) -> dict[str, Any]:
    """The same for a policy that has not met Isaac Lab yet, and starts a task's schedule at its first iteration."""
    section = {
        "format_version": FORMAT_VERSION,
        "task": None,
        "shielded": False,
        "policy": policy,
        "activation": "elu",
        "settings": asdict(Settings.of(robot)),
        "filter_cfg": asdict(FilterCfg(robot.spec.name, terrain=True)),
        "curriculum": {"terrain_levels": torch.arange(_MANY_LEVELS)},
        "steps": record["steps"],
        "pretraining": record,
    }
    return {"safemind": section, "iter": -1}


def restore(saved: dict[str, Any], env: Any, term: ShieldTerm, optimizer: torch.optim.Optimizer | None) -> None:
    """The inverse of `capture`. Saved environments are repeated or dropped if their number has changed."""
    section = own_section(saved)
    ours, theirs = asdict(term.filter.cfg), dict(section["filter_cfg"])
    # Every filter has the motors' barriers, which hold no weights, though an older checkpoint does not list them all.
    for cfg in (ours, theirs):
        cfg["barriers"] = tuple(name for name in cfg["barriers"] or () if name not in ALWAYS)
    # A run with no filter trained none, so the task keeps its own.
    trained = section["shielded"]
    if ours["terrain"] != theirs["terrain"]:
        kind = "a Rough or Semantic task" if theirs["terrain"] else "a Flat task"
        raise UserError(f"This checkpoint is for {kind}: only one of it and this task has a terrain scan.")
    for name in ("robot", *(("barriers", "members", "hidden") if trained else ())):
        if ours[name] != theirs[name]:
            raise UserError(f"The checkpoint's filter has {name} {theirs[name]}, but the task's has {ours[name]}.")
    if trained:
        term.filter.load_state_dict(section["filter_state_dict"])
    if optimizer is not None and section.get("filter_optimizer_state_dict") and trained:
        optimizer.load_state_dict(section["filter_optimizer_state_dict"])

    def fitted(values: torch.Tensor) -> torch.Tensor:
        return values[torch.arange(env.num_envs) % len(values)].to(env.device)

    terrain = env.scene.terrain
    if section["curriculum"] and getattr(terrain, "terrain_origins", None) is not None:
        for name, count in zip(_CURRICULUM, terrain.terrain_origins.shape, strict=False):
            if name in section["curriculum"]:
                getattr(terrain, name).copy_(fitted(section["curriculum"][name]).clamp(max=count - 1))
        terrain.env_origins.copy_(terrain.terrain_origins[terrain.terrain_levels, terrain.terrain_types])
        _respawn(env)
    env.common_step_counter = section["steps"]
    for name, values in section.get("risk_state", {}).items() if trained else ():
        getattr(term.controller.filter_memory.adapter, name).copy_(fitted(values))


def widened(stored: dict[str, Tensor], like: dict[str, Tensor], columns: Sequence[int]) -> dict[str, Tensor]:
    """A network's weights, from before it observed the limits in these `columns` of its input, and gave a cadence.

    It acts as it did until it trains further. Weights that already fit are left as they are.
    """
    result = dict(stored)
    for name in stored.keys() & like.keys():
        old, new = stored[name], torch.zeros_like(like[name])
        if old.ndim == new.ndim == 2 and old.shape == (len(new), new.shape[1] - len(columns)):
            new[:, [column for column in range(new.shape[1]) if column not in columns]] = old
            result[name] = new
        elif old.shape[:1] == (12,) and new.shape == (13, *old.shape[1:]):
            result[name] = torch.cat([old, like[name][12:] if name.startswith("distribution.") else new[12:]])
    return result


def check_joint_order(saved: dict[str, Any], policy: dict[str, Any]) -> None:
    """A task that selects its joints by a pattern has them in its engine's order, and the weights depend on that."""

    def orders(spec: dict[str, Any]) -> list[list[str]]:
        picks = [term["pick"] for term in spec["observations"] if term["source"].startswith("joint")]
        return [spec["joints"], *([spec["joints"][place] for place in pick] for pick in picks)]

    theirs = own_section(saved)["policy"]
    if "unsupported" in theirs | policy:
        return
    if differing := [(then, now) for then, now in zip(orders(theirs), orders(policy), strict=False) if then != now]:
        then, now = differing[0]
        raise UserError(
            f"The checkpoint takes the joints as {', '.join(then)}, and this task as {', '.join(now)}. Use the engine "
            "that it was trained on, or append env.scene.robot.joint_ordering=physx, or =mjwarp for Newton."
        )


def _respawn(env: Any) -> None:
    """Move the robots to their restored terrain without the curriculum taking that for a finished episode."""
    everyone = torch.arange(env.num_envs, device=env.device)
    env.event_manager.apply(mode="reset", env_ids=everyone, global_env_step_count=env.common_step_counter)


def own_section(saved: Any) -> dict[str, Any]:
    """The "safemind" part, once its version is known to be readable."""
    if not isinstance(saved, dict) or "safemind" not in saved:
        raise UserError(
            "This checkpoint was not trained with SafeMind: it holds no filter. Fine-tune it with "
            "safemind train --checkpoint, or describe its ONNX export in a policy file."
        )
    version = saved["safemind"].get("format_version")
    if version == 1:
        saved["safemind"] = checkpoint_from_version_1(saved["safemind"])
    elif version not in (2, FORMAT_VERSION):
        raise UserError(
            f"The checkpoint has format {version}, and this SafeMind reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if "action_joints" in saved["safemind"]["policy"]:
        saved["safemind"]["policy"] = described_policy(saved["safemind"])
        own = robot_spec(saved["safemind"]["filter_cfg"]["robot"]).limits
        saved["safemind"]["settings"]["limits"].setdefault("max_temperature", own.max_temperature)
    encoder = saved["safemind"].get("encoder_state_dict")
    if encoder and (current := current_encoder(encoder)) is not encoder:
        saved["safemind"] |= {"encoder_state_dict": current, "encoder_optimizer_state_dict": None}
    return saved["safemind"]


def find(path: Path) -> Path:
    """`path` itself, or the latest checkpoint if it is a run folder."""
    if not path.is_dir():
        return path
    if (path / PRETRAINED).is_file() and not any(path.glob("model_*.pt")):
        return path / PRETRAINED
    numbered = {int(m[1]): file for file in path.iterdir() if (m := re.fullmatch(r"model_(\d+)\.pt", file.name))}
    if not numbered:
        raise UserError(f"{path} holds no checkpoint (model_N.pt).")
    return numbered[max(numbered)]


def read(path: Path, device: str = "cpu", stock: bool = False) -> dict[str, Any]:
    """Load a checkpoint, or a run folder's latest, without running pickled code. `stock` allows rsl_rl's own."""
    saved = read_tensors(find(path), device)
    if not (stock and is_stock(saved)):
        own_section(saved)
    return saved


def read_tensors(path: Path, device: str = "cpu") -> Any:
    if not path.is_file():
        raise UserError(f"There is no checkpoint at {path}.")
    if path.stat().st_size > MAX_BYTES:
        raise UserError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes.")
    try:
        return torch.load(path, map_location=device, weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError, ValueError) as error:
        raise UserError(f"{path} is damaged, is no checkpoint, or holds pickled code, which is never run.") from error
