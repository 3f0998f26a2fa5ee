"""Trains the stepper with rsl_rl's PPO."""

from pathlib import Path

import torch

from safemind.common.errors import UserError
from safemind.common.files import atomic_file
from safemind.common.progress import Progress
from safemind.robots import Robot
from safemind.shield.recovery import Stepper
from safemind.shield.recovery.stepper import HIDDEN
from safemind_agents.checkpoint import read_tensors
from safemind_agents.mirrored_ppo import MirroredPPO
from safemind_agents.shield_training.arena import HARDEST_PUSH, Arena
from safemind_agents.shield_training.stepping_task import SteppingTask

_ROUTES = ("T1",) * 21 + ("T2", "T3", "T4", "T7", "T7", "T10")
"""An odd number of them, so that each meets both of the arena's contact models."""
_STEPS, _GUIDED, _SAVE_EVERY = 32, 8, 25
_RAMP = 250
"""The pushes grow for this many iterations."""


def train_stepper(robot: Robot, progress_file: Path, iterations: int, num_envs: int, seed: int) -> Stepper:
    """Continues from `progress_file` if it exists, and saves to it as it goes."""
    saved = read_tensors(progress_file) if progress_file.exists() else {"done": 0, "robot": robot.spec.name}
    if not isinstance(saved, dict) or saved.get("robot") != robot.spec.name or "done" not in saved:
        raise UserError(f"{progress_file} is not a stepper for {robot.spec.name}. Choose another output folder.")
    torch.manual_seed(seed + saved["done"])
    arena = Arena(robot, [_ROUTES[index % len(_ROUTES)] for index in range(num_envs)], seed + saved["done"])
    task = SteppingTask(arena)
    groups = {"actor": ["policy"], "critic": ["policy", "privileged"]}
    options = {"num_learning_epochs": 4, "gamma": 0.97, "lam": 0.9, "entropy_coef": 0.002, "desired_kl": 0.02}
    ppo = MirroredPPO(task, groups, _STEPS, std=0.45, model={"hidden_dims": HIDDEN}, **options)
    if saved["done"]:
        ppo.load(saved, None, True)
    progress = Progress("stepper", iterations, saved["done"])
    for iteration in range(saved["done"], iterations):
        arena.hardest_push[:] = HARDEST_PUSH * min(1.0, 0.2 + iteration / _RAMP)
        task.stand_in = ppo.actor.mlp if iteration >= _RAMP // 2 else None
        # Rewards are scaled so that values are of about unit size.
        figures = ppo.iterate(task.guide if iteration < _GUIDED else None, reward_scale=0.1)
        if (iteration + 1) % _SAVE_EVERY == 0 or iteration + 1 == iterations:
            with atomic_file(progress_file) as scratch:
                torch.save(ppo.save() | {"done": iteration + 1, "robot": robot.spec.name}, scratch)
        progress.advance(figures)
    progress.close()
    task.stepper.network.load_state_dict(ppo.actor.mlp.state_dict())
    return task.stepper
