"""Trains the backup policy with rsl_rl's PPO."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from safemind.backup import BackupPolicy
from safemind.backup.policy import HIDDEN
from safemind.common.errors import UserError
from safemind.common.files import atomic_file
from safemind.common.progress import Progress
from safemind.robots import Robot
from safemind_agents.checkpoint import read_tensors
from safemind_agents.mirrored_ppo import MirroredPPO
from safemind_agents.parallel import Share, on_every_core
from safemind_agents.pretraining.muon import use_muon
from safemind_agents.pretraining.vec_sim import GROUP
from safemind_agents.shield_training.backup_sim import BackupSim
from safemind_agents.shield_training.backup_task import BackupTask
from safemind_agents.shield_training.handovers import HARDEST_PUSH, Handovers, Schedule

HARDEST_GROUND = 0.75
_STEPS = 16
_GUIDED = 8
"""A new backup policy copies a scripted trot for this many iterations."""
_RAMP = 250
"""Its pushes and its ground then grow harder for this many. Surrogate policies come in half way."""
_SAVE_EVERY = 25
_RENEW_EVERY = 2
_DISCOUNTS = (0.96, 0.975)
"""At the start of the ramp, and from its end."""
_STEP_SIZES = (0.03, 0.004)
"""PPO's KL divergence, for the first half of the schedule and at its end."""


def train_backup(
    robot: Robot, progress_file: Path, iterations: int, num_envs: int, seed: int, start: Path | None = None
) -> BackupPolicy:
    """Continues from `progress_file` if it exists, and saves to it as it goes.

    `start` is the progress file of a like robot, whose backup policy this one begins as.
    """
    saved: dict = _read(progress_file) if progress_file.exists() else {"done": 0, "robot": robot.spec.name}
    if saved["robot"] != robot.spec.name:
        raise UserError(f"{progress_file} is not a backup policy for {robot.spec.name}. Choose another output folder.")
    weights = saved if saved["done"] else _read(start) if start else None
    work = partial(_train, robot, progress_file, weights, saved["done"], iterations, _RAMP * bool(start), seed)
    return on_every_core(work, num_envs)


def _train(
    robot: Robot,
    progress_file: Path,
    weights: dict | None,
    done: int,
    iterations: int,
    head_start: int,
    seed: int,
    share: Share,
) -> BackupPolicy:
    seed, renew_every = share.seed(seed + done), _RENEW_EVERY * share.processes
    torch.manual_seed(seed)
    sim = BackupSim(robot, share.robots, seed, HARDEST_GROUND * _ramp(done + head_start), first=share.first_robot)
    handovers = Handovers(sim, BackupPolicy(robot), Schedule())
    task = BackupTask(handovers)
    groups = {"actor": ["policy"], "critic": ["policy", "privileged"]}
    options = {"num_learning_epochs": 3, "num_mini_batches": 4, "lam": 0.9, "entropy_coef": 0.002}
    ppo = MirroredPPO(task, groups, _STEPS, std=0.45, model={"hidden_dims": HIDDEN}, share=share, **options)
    use_muon(ppo)
    if weights:
        ppo.load(weights, None, True)
    progress = Progress("backup policy", iterations, min(done, iterations))
    for iteration in range(done, iterations):
        ramp = _ramp(iteration + head_start)
        handovers.backup.network.load_state_dict(ppo.actor.mlp.state_dict())
        handovers.hardest_push[:] = HARDEST_PUSH * ramp
        handovers.schedule = Schedule() if ramp > 0.6 else replace(Schedule(), surrogate_share=0.0)
        ppo.gamma = float(np.interp(ramp, [0, 1], _DISCOUNTS))
        ppo.desired_kl = float(np.interp(iteration / iterations, [0.5, 1], _STEP_SIZES))
        if iteration % renew_every == 0:
            handovers.restart(sim.renew_group(iteration // renew_every % (sim.count // GROUP), HARDEST_GROUND * ramp))
        # Rewards are scaled so that values are of about unit size.
        figures = ppo.iterate(task.guide if iteration + head_start < _GUIDED else None, reward_scale=0.05)
        if share.rank == 0 and ((iteration + 1) % _SAVE_EVERY == 0 or iteration + 1 == iterations):
            with atomic_file(progress_file) as scratch:
                torch.save(ppo.save() | {"done": iteration + 1, "robot": robot.spec.name}, scratch)
        progress.advance(figures)
    progress.close()
    handovers.backup.network.load_state_dict(ppo.actor.mlp.state_dict())
    return handovers.backup


def _ramp(iteration: int) -> float:
    return float(np.interp(iteration, [0, _RAMP], [0.2, 1.0]))


def _read(path: Path) -> dict:
    saved = read_tensors(path)
    if not isinstance(saved, dict) or not {"done", "robot", "actor_state_dict"} <= saved.keys():
        raise UserError(f"{path} is not a backup policy's progress file.")
    return saved
