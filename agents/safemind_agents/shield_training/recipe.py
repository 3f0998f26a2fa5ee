"""The stages, in order. Each keeps its result in the output folder, so a second run does only what is left."""

import math
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from safemind.backup import BackupPolicy
from safemind.command_filter.encoder import SemanticEncoder
from safemind.common.errors import UserError
from safemind.common.files import atomic_file
from safemind.common.shipped import shipped_shields
from safemind.control.migrations import resized
from safemind.control.weights import FILE_NAME, ShieldParts, read_parts, save_parts
from safemind.export import write_bundle
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import Robot, load_robot
from safemind.runtime.bundle import Bundle
from safemind.settings import Settings
from safemind_agents.checkpoint import read_tensors
from safemind_agents.shield_training.encoder import pretrain_encoder
from safemind_agents.shield_training.handovers import GROUP
from safemind_agents.shield_training.model_error import fit_residual, meta_train
from safemind_agents.shield_training.population import MEMBERS, Population
from safemind_agents.shield_training.stages import Stage, Stages
from safemind_agents.shield_training.surrogates import OwnPolicy

SURROGATES = "surrogates.pt"
_SURROGATE_SHARE, _SWITCH_SHARE = 0.5, 0.6
"""Of the backup policy's iterations."""
_ENCODER_STEPS = 8
"""For each meta step."""
_ROUND_TIME, _META_STEP_TIME, _EXPORT_TIME = 16.0, 0.1, 20.0
"""On one core, with a share of the time that a new robot's kernels take to compile [s]."""
_MOST_FILTERED = 3 * MEMBERS
"""Robots cost far more in MuJoCo and behind the filter."""


@dataclass(frozen=True)
class Sizes:
    iterations: int
    rounds: int
    meta_steps: int
    num_envs: int
    seed: int


def fit_shield(robot_name: str, output: Path, sizes: Sizes, start: Path | None = None, device: str = "cpu") -> Path:
    """Write the weights and the bundle to `output`. It begins from the shield in `start`, or the nearest ready one."""
    robot = load_robot(robot_name)
    like, backup, population = _starting_parts(robot, start, output).backup, BackupPolicy(robot), Population()
    assert like
    backup.network, backup.switch.network = like.network, like.switch.network
    if (former := output / "stepper.pt").is_file():  # an earlier release's progress
        layers = {
            name[4:]: values for name, values in read_tensors(former)["actor_state_dict"].items() if name[:4] == "mlp."
        }
        backup.network.load_state_dict(resized(layers, backup.network.state_dict()))
    lender = start if start and (start / SURROGATES).is_file() else _nearest(robot, SURROGATES)
    population.load_state_dict(read_tensors(lender / SURROGATES))
    with torch.device(device):
        torch.manual_seed(sizes.seed)
        stages = Stages(
            robot, backup.to(device), population.to(device), output, _whole(sizes.num_envs, GROUP * MEMBERS)
        )
        print(f"Starting from the shield of {like.spec.name}.", file=sys.stderr)
        is_new, iterations = like.spec.name != robot.spec.name, math.ceil(_SURROGATE_SHARE * sizes.iterations)
        first = [stages.surrogates(iterations, warm_up=15)] if is_new else []
        _train([*first, *_both(stages, sizes)], _ROUND_TIME * sizes.rounds + _META_STEP_TIME * sizes.meta_steps)
    backup, population, filtered = (
        backup.cpu(),
        population.cpu(),
        min(_whole(sizes.num_envs / 4, MEMBERS), _MOST_FILTERED),
    )
    with atomic_file(output / SURROGATES) as scratch:
        torch.save({name: values.half() for name, values in population.state_dict().items()}, scratch)

    def learned_filter() -> nn.Module:
        torch.manual_seed(sizes.seed)
        fitted = SafetyFilter(FilterCfg(robot.spec.name))
        fit_residual(fitted, backup, population, sizes.rounds, filtered, sizes.seed)
        meta_train(fitted, backup, population, sizes.meta_steps, filtered, sizes.seed + 1000)
        return fitted

    parts = ShieldParts(SafetyFilter(FilterCfg(robot.spec.name)), backup, SemanticEncoder())
    _stage(parts.filter, output / "filter.pt", sizes, learned_filter)
    _stage(
        parts.encoder,
        output / "encoder.pt",
        sizes,
        lambda: pretrain_encoder(_ENCODER_STEPS * sizes.meta_steps, sizes.seed),
    )
    return _write(robot, parts, output, asdict(sizes) | {"start": like.spec.name})


def fit_to_policy(
    robot_name: str, policy: Bundle, output: Path, sizes: Sizes, start: Path | None = None, switch_only: bool = False
) -> Path:
    """Likewise, but only the backup policy and its switch learn, from this policy and with its gains."""
    robot = load_robot(robot_name)
    parts, name = _starting_parts(robot, start, output), robot.spec.name
    if policy.robot != name:
        raise UserError(f"That policy is for {policy.robot}, not for {name}.")
    if not parts.backup or parts.backup.spec.name != name:
        raise UserError(
            f"{name} has no trained shield. Run fit-shield without --policy, and give its output as --start."
        )
    OwnPolicy.check(policy)
    torch.manual_seed(sizes.seed)
    stages = Stages(robot, parts.backup, policy, output, _whole(sizes.num_envs, GROUP))
    if switch_only:
        _train([stages.switching(sizes.iterations)], 0.0)
    else:
        kp, kd = (policy.settings.fields()[gain] for gain in ("kp", "kd"))
        parts.backup.trained_gains = {
            key: [float(x.min()), float(x.max())] for key, x in (("kp", kp), ("kd_over_kp", kd / kp))
        }
        _train(_both(stages, sizes), 0.0)
    return _write(
        robot, parts, output, asdict(sizes) | {"start": name, "policy": policy.manifest["sha256"]["policy.onnx"]}
    )


def _starting_parts(robot: Robot, start: Path | None, output: Path) -> ShieldParts:
    return read_parts(start or (output if (output / FILE_NAME).is_file() else _nearest(robot, FILE_NAME)))


def _nearest(robot: Robot, file: str) -> Path:
    """The folder, of the ready shields that have this file, whose robot is most alike in its pose and its mass."""

    def distance(name: str) -> float:
        other = load_robot(name)
        return math.dist(other.spec.default_joint_pos, robot.spec.default_joint_pos) + abs(
            math.log(other.mass / robot.mass)
        )

    folders = {name: folder for name, folder in shipped_shields().items() if (folder / file).is_file()}
    return folders[min(folders, key=distance)]


def _both(stages: Stages, sizes: Sizes) -> list[Stage]:
    """The backup policy, and then its switch."""
    return [stages.handovers(sizes.iterations), stages.switching(math.ceil(_SWITCH_SHARE * sizes.iterations))]


def _train(plan: list[Stage], seconds_after: float) -> None:
    """It says how long the whole command will take."""
    times = {stage.name: stage.seconds_left() for stage in plan} | {"the rest": seconds_after + _EXPORT_TIME}
    each = ", ".join(f"{name} {seconds / 60:.0f}" for name, seconds in times.items())
    print(f"This will take about {sum(times.values()) / 60:.0f} minutes: {each}.", file=sys.stderr, flush=True)
    for stage in plan:
        stage.run()


def _write(robot: Robot, parts: ShieldParts, output: Path, training: dict[str, Any]) -> Path:
    save_parts(parts, output)
    settings = replace(Settings.of(robot), barriers=parts.filter.barriers.by_default)
    return write_bundle(output / "bundle", None, parts, settings, training)


def _whole(robots: float, multiple: int) -> int:
    return multiple * math.ceil(robots / multiple)


def _stage(part: nn.Module, file: Path, sizes: Sizes, train: Callable[[], nn.Module]) -> None:
    """Give `part` the weights in `file`, having trained them first unless they were trained with these sizes."""
    saved = read_tensors(file) if file.exists() else None
    if not isinstance(saved, dict) or saved.get("sizes") != asdict(sizes):
        saved = {"sizes": asdict(sizes), "weights": train().state_dict()}
        with atomic_file(file) as scratch:
            torch.save(saved, scratch)
    part.load_state_dict(saved["weights"])
