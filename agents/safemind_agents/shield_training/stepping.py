"""Trains the stepper with rsl_rl's PPO."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from rsl_rl.algorithms import PPO
from rsl_rl.models import MLPModel
from rsl_rl.storage import RolloutStorage
from torch import Tensor

from safemind.errors import UserError
from safemind.files import atomic_file
from safemind.progress import Progress
from safemind.recovery import Stepper
from safemind.recovery.stepper import HIDDEN
from safemind.robots import Robot
from safemind_agents.checkpoint import read_tensors
from safemind_agents.imitation import imitate
from safemind_agents.mirror import symmetrise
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
    ppo = _algorithm(task)
    groups, actions = task.mirrors()

    def tie(gain: float = 0.5) -> None:
        symmetrise(ppo.actor, groups, actions, gain)
        symmetrise(ppo.critic, groups, None, gain)

    tie(0.5**0.5)
    ppo.optimizer.register_step_post_hook(lambda *_: tie())
    if saved["done"]:
        ppo.load(saved, None, True)
    progress = Progress("stepper", iterations, saved["done"])
    for iteration in range(saved["done"], iterations):
        arena.hardest_push[:] = HARDEST_PUSH * min(1.0, 0.2 + iteration / _RAMP)
        task.stand_in = ppo.actor.mlp if iteration >= _RAMP // 2 else None
        guidance, figures = _collect(ppo, task, guided=iteration < _GUIDED)
        ppo.update()
        if guidance:
            imitate(ppo.actor, ppo.storage.observations.flatten(0, 1), torch.cat(guidance), tie)
        if (iteration + 1) % _SAVE_EVERY == 0 or iteration + 1 == iterations:
            with atomic_file(progress_file) as scratch:
                torch.save(ppo.save() | {"done": iteration + 1, "robot": robot.spec.name}, scratch)
        progress.advance("  ".join(f"{name} {np.mean(values):.2f}" for name, values in figures.items()))
    progress.close()
    task.stepper.network.load_state_dict(ppo.actor.mlp.state_dict())
    return task.stepper


def _algorithm(task: SteppingTask) -> PPO:
    obs, groups = task.observations(), {"actor": ["policy"], "critic": ["policy", "privileged"]}
    gaussian = {"class_name": "GaussianDistribution", "init_std": 0.45, "std_type": "log"}
    return PPO(
        MLPModel(obs, groups, "actor", 12, HIDDEN, distribution_cfg=gaussian),
        MLPModel(obs, groups, "critic", 1, HIDDEN),
        RolloutStorage("rl", task.count, _STEPS, obs, [12], "cpu"),
        num_learning_epochs=4,
        gamma=0.97,
        lam=0.9,
        entropy_coef=0.002,
        desired_kl=0.02,
    )


@torch.no_grad()
def _collect(ppo: PPO, task: SteppingTask, guided: bool) -> tuple[list[Tensor], dict[str, list[float]]]:
    guidance, figures = [], defaultdict(list)
    obs = task.observations()
    for _ in range(_STEPS):
        if guided:
            guidance.append(task.guide())
        reward, ended, timed_out = task.step(ppo.act(obs))
        obs = task.observations()
        # Scaled so that values are of about unit size.
        ppo.process_env_step(obs, 0.1 * reward, ended, {"time_outs": timed_out})
        for name, value in {"reward": float(reward.mean()), **task.statistics}.items():
            figures[name].append(value)
    ppo.compute_returns(obs)
    return guidance, figures
