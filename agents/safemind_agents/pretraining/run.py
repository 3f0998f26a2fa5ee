"""The pre-training's networks and its schedule."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from rsl_rl.models import MLPModel
from tensordict import TensorDict
from torch import Tensor

from safemind.common.errors import UserError
from safemind.common.files import atomic_file
from safemind.common.linalg import QuickELU
from safemind.common.progress import Progress
from safemind.robots import Robot, load_robot
from safemind.terrains.scan import SCAN_POINTS
from safemind.walking import recipe
from safemind.walking.mirror import symmetrise
from safemind.walking.observed_limits import OBSERVED_SIZE
from safemind.walking.trot import Trot
from safemind_agents import checkpoint
from safemind_agents.batch.ppo import PPO, Gaussian, PPOCfg
from safemind_agents.imitation import imitate
from safemind_agents.muon import quick_products
from safemind_agents.pretraining.shielded import ShieldedWalk
from safemind_agents.pretraining.task import RoughWalk, mirrors, policy_description

_PPO = PPOCfg(steps=12, batches=4, gamma=recipe.ROUGH_GAMMA, lam=0.9, entropy=0.002, divergence=0.02)
_GUIDED, _SAVE_EVERY = 10, 25
_RAMP = (0, 60, 400)
"""Terrain, pushes and constraints are gentle until the second of these iterations, and hardest from the third."""
_MOST_NOISE = (0.3, 0.09)
"""Of the joints' actions, at the start and at the end. Noise breaks limits that the deployed policy would keep."""
_EARLY_GAMMA, _NEXT_RATE = 0.96, 2e-5
"""The second is the learning rate at which Isaac Lab's PPO takes over."""


class Student:
    """rsl_rl's actor and critic, as the Rough task has them. To PPO it is the task, with normalised observations."""

    def __init__(self, robot: Robot, task: RoughWalk) -> None:
        self.task, self._mirrors, self._trot = task, mirrors(robot), Trot(robot, robot.spec.gait_frequency)
        self.guidance: list[tuple[Tensor, Tensor]] | None = None
        """Set it to a list to have each observation appended, with the scripted trot's action."""
        example = TensorDict(dict(zip(("policy", "critic"), task.observe(), strict=True)))
        groups, gaussian = {"actor": ["policy"], "critic": ["critic"]}, {"init_std": 0.4, "std_type": "log"}
        gaussian["class_name"] = "GaussianDistribution"
        self.models = {
            name: MLPModel(example, groups, name, size, recipe.ROUGH_HIDDEN, "elu", True, distribution)
            for name, size, distribution in (("actor", 13, gaussian), ("critic", 1, None))
        }
        for model in self.models.values():
            # Random weights would only feed the scan's noise to the joints.
            model.mlp[0].weight.data[:, -SCAN_POINTS - 1 :] = 0
            for place in range(1, len(model.mlp), 2):
                model.mlp[place] = QuickELU()
        self.tie(0.5**0.5)
        actor = self.models["actor"]
        self.policy = Gaussian(actor.mlp, torch.ones(13))
        self.policy.log_std = actor.distribution.log_std_param

    @property
    def statistics(self) -> dict[str, Tensor]:
        return self.task.statistics

    def tie(self, gain: float = 0.5) -> None:
        groups, actions = self._mirrors
        for model, output in zip(self.models.values(), (actions, None), strict=True):
            symmetrise(model, groups, output, gain)

    def renew(self) -> None:
        self.task.renew()
        for model, values in zip(self.models.values(), self.task.observe(), strict=True):
            model.obs_normalizer.update(values)
        self.tie()

    def observe(self) -> tuple[Tensor, Tensor]:
        pairs = zip(self.models.values(), self.task.observe(), strict=True)
        sensed, known = (model.obs_normalizer(values) for model, values in pairs)
        if self.guidance is not None:
            now = self.task.snapshot()
            self.guidance.append((sensed, self._trot.action(now.cycles, now.command, now.lin_vel)))
        return sensed, known

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.task.step(action)

    def imitate(self) -> None:
        sensed, actions = map(torch.cat, zip(*self.guidance or (), strict=True))
        network = self.policy.network
        imitate(lambda steps: network(sensed[steps]), [*network.parameters()], actions, self.tie)

    def load(self, saved: dict) -> None:
        first = self.task.observe()[0].shape[1] - SCAN_POINTS - 1 - OBSERVED_SIZE
        for name, model in self.models.items():
            columns = range(first, first + OBSERVED_SIZE)
            model.load_state_dict(checkpoint.widened(saved[f"{name}_state_dict"], model.state_dict(), columns))

    def save(self, steps: int) -> dict:
        saved = {f"{name}_state_dict": model.state_dict() for name, model in self.models.items()}
        for weights in saved.values():
            weights["obs_normalizer.count"] = torch.tensor(steps)
        parameters = [values for model in self.models.values() for values in model.parameters()]
        return saved | {"optimizer_state_dict": torch.optim.Adam(parameters, _NEXT_RATE).state_dict()}


def pretrain(robot_name: str, output: Path, iterations: int, num_envs: int, seed: int, shielded: int = 0) -> Path:
    """Continues from the checkpoint in `output` if there is one, and saves to it as it goes.

    The last `shielded` of the iterations have the shield in the loop.
    """
    robot, path, first_shielded = load_robot(robot_name), output / checkpoint.PRETRAINED, iterations - shielded
    if shielded > iterations:
        raise UserError(f"--shielded is a part of the {iterations} iterations, so it cannot be {shielded}.")
    saved = checkpoint.read(path) if path.exists() else None
    if saved and saved["safemind"]["filter_cfg"]["robot"] != robot.spec.name:
        raise UserError(f"{path} is not for {robot.spec.name}. Choose another output folder.")
    record = saved["safemind"]["pretraining"] if saved else {"iterations": 0, "steps": 0, "seed": seed}
    done, steps = record["iterations"], _PPO.steps * num_envs
    torch.manual_seed(seed + done)
    student = Student(robot, RoughWalk(robot, num_envs))
    if saved:
        student.load(saved)
    ppo = PPO(student, student.policy, student.models["critic"].mlp, _PPO, student.tie)
    progress = Progress("pre-training", iterations, min(done, iterations))
    for iteration in range(done, iterations):
        if iteration == max(done, first_shielded):
            student.task = ShieldedWalk(robot, num_envs)
        hardest = float(np.interp(iteration, _RAMP, [0.0, 0.1, 1.0]))
        student.task.walk.boldness.fill_(hardest)
        student.task.strictness, student.guidance = hardest, [] if iteration < _GUIDED else None
        ppo.cfg = replace(_PPO, gamma=_EARLY_GAMMA + hardest * (_PPO.gamma - _EARLY_GAMMA))
        with quick_products():
            ppo.iterate(min(1.0, 2.1 - 2 * (iteration + 1) / iterations), False)
        student.policy.log_std.data[:12].clamp_(max=np.interp(iteration / iterations, [0, 1], np.log(_MOST_NOISE)))
        if student.guidance:
            student.imitate()
        record = record | {"iterations": iteration + 1, "steps": record["steps"] + steps}
        if iteration >= first_shielded:
            record["shielded_steps"] = record.get("shielded_steps", 0) + steps
        if (iteration + 1) % _SAVE_EVERY == 0 or iteration + 1 == iterations:
            described = checkpoint.pretrained(robot, policy_description(robot), record)
            with atomic_file(path) as scratch:
                torch.save(student.save(record["steps"]) | described, scratch)
        progress.advance("  ".join(f"{name} {value:.3f}" for name, value in ppo.figures.items()))
    progress.close()
    return path
