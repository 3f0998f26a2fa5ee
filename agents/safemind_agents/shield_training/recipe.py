"""The four stages, in order."""

from dataclasses import replace
from pathlib import Path

import torch

from safemind.export import write_bundle
from safemind.robots import load_robot
from safemind.shield.filter import FilterCfg, SafetyFilter
from safemind.shield.settings import Settings
from safemind.shield.weights import ShieldParts, save_parts
from safemind_agents.shield_training.encoder import pretrain_encoder
from safemind_agents.shield_training.model_error import fit_residual, meta_train
from safemind_agents.shield_training.stepping import train_stepper

_ENCODER_STEPS = 8
"""For each meta step."""


def fit_shield(
    robot_name: str, output: Path, iterations: int, rounds: int, meta_steps: int, num_envs: int, seed: int
) -> Path:
    """Write the weights and the bundle to `output`. The stepper, which takes longest, resumes from there."""
    robot = load_robot(robot_name)
    stepper = train_stepper(robot, output / "stepper.pt", iterations, num_envs, seed)
    torch.manual_seed(seed)
    safety_filter = SafetyFilter(FilterCfg(robot.spec.name))
    fit_residual(safety_filter, stepper, rounds, num_envs, seed)
    meta_train(safety_filter, stepper, meta_steps, num_envs, seed + 1000)
    parts = ShieldParts(safety_filter, stepper, pretrain_encoder(_ENCODER_STEPS * meta_steps, seed))
    save_parts(parts, output)
    training = {
        "iterations": iterations,
        "rounds": rounds,
        "meta_steps": meta_steps,
        "num_envs": num_envs,
        "seed": seed,
    }
    settings = replace(Settings.of(robot.spec), barriers=safety_filter.barriers.by_default)
    return write_bundle(output / "bundle", None, parts, settings, training)
