"""Trains the surrogate policies, the backup policy and its switch, each with PPO in a stage that can be resumed."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import torch
from torch import nn

from safemind.backup import BackupPolicy
from safemind.common.errors import UserError
from safemind.common.files import atomic_file
from safemind.common.progress import Progress
from safemind.robots import Robot
from safemind.runtime.bundle import Bundle
from safemind.walking.mirror import tie_layers
from safemind_agents.batch.ppo import PPO, Coin, Gaussian, PPOCfg, Task
from safemind_agents.batch.walk import Conditions, Walk
from safemind_agents.checkpoint import read_tensors
from safemind_agents.shield_training.handovers import LEADERS, HandoverTask, Schedule, mirrors
from safemind_agents.shield_training.population import HIDDEN, Population, PopulationTask, Stacked
from safemind_agents.shield_training.surrogates import Failing, Members, OwnPolicy
from safemind_agents.shield_training.switching import SwitchTask

_GROUND = ("kerbs", "T8", "T10", "T3", "kerbs", "T7", "T2", "T5", "T4")
POPULATION = Conditions(_GROUND * 4, 0.6, 0.3, (0.4, 1.2), 5.5, tight_share=0.0, blind_share=1.0)
HANDOVERS = Conditions((*_GROUND, "T9") * 6)
SWITCHING = Conditions(
    _GROUND * 5, 0.55, 0.55, (0.28, 1.15), 6.3, tight_share=0.12, tightness=(1.0, 2.0), blind_share=1.0
)
_BACKUP_PPO = PPOCfg(divergence=0.004, fastest=6e-4)
"""It always starts from a trained one, which steps five times as large make worse."""
_SWITCH_PPO = PPOCfg(steps=36, gamma=0.988, lam=0.93, entropy=0.002, divergence=0.003, fastest=1.5e-3)
_ONE_POLICY_DIVERGENCE = 0.01
"""The switch has far fewer iterations in which to learn one policy's habits."""
_GAIN_SPREAD = 1.2
_SAVE_EVERY = 50


@dataclass(frozen=True)
class Stage:
    """It continues from `file` if that exists, and saves to it as it goes."""

    name: str
    robot: Robot
    ppo: PPO
    file: Path
    iterations: int
    warm_up: int
    """An actor that has a start stays as it is for this many iterations, while its critic learns."""

    def run(self) -> None:
        for _ in self:
            pass

    def seconds_left(self) -> float:
        """By timing an iteration that changes no weight. On a GPU, the first few are slower."""
        if (left := self.iterations - self._resume()) <= 0:
            return 0.0
        for _ in range(1 if torch.get_default_device().type == "cpu" else 4):
            start = time.perf_counter()
            self.ppo.iterate(0.0, True)
            self.ppo.figures["reward"].item()
        return left * (time.perf_counter() - start)

    def _resume(self) -> int:
        """Returns how many iterations are done."""
        if not self.file.exists():
            return 0
        saved, robot = read_tensors(self.file), self.robot.spec.name
        if not isinstance(saved, dict) or (saved.get("stage"), saved.get("robot")) != (self.name, robot):
            raise UserError(f"{self.file} is not a {self.name} for {robot}. Choose another output folder.")
        self.ppo.actor.load_state_dict(saved["actor"])
        self.ppo.critic.load_state_dict(saved["critic"])
        return saved["done"]

    def __iter__(self) -> Iterator[None]:
        ppo, done, robot = self.ppo, self._resume(), self.robot.spec.name
        progress, figures = Progress(self.name, self.iterations, min(done, self.iterations)), ""
        for done in range(done + 1, self.iterations + 1):  # noqa: B020
            ppo.iterate(min(1.0, 2.55 - 2.5 * done / self.iterations), done <= min(self.warm_up, self.iterations // 5))
            yield
            if done % _SAVE_EVERY == 0 or done == self.iterations:
                weights = {"actor": ppo.actor.state_dict(), "critic": ppo.critic.state_dict()}
                with atomic_file(self.file) as scratch:
                    torch.save({"stage": self.name, "robot": robot, "done": done, **weights}, scratch)
                figures = "  ".join(f"{name} {value:.3f}" for name, value in ppo.figures.items())
            progress.advance(figures)
        progress.close()


@dataclass(frozen=True)
class Stages:
    """Each trains its part of `backup`, or the population, in place."""

    robot: Robot
    backup: BackupPolicy
    policies: Population | Bundle
    """A user's own takes the population's place."""
    output: Path
    robots: int

    def surrogates(self, iterations: int, warm_up: int) -> Stage:
        assert isinstance(population := self.policies, Population)
        members, file = len(population.styles), self.output / "population.pt"
        task = PopulationTask(self._walk(POPULATION), population, not warm_up and not file.exists())
        actor = Gaussian(population.network, torch.full((members, 12), 0.4 if warm_up else 0.7))
        critic = Stacked(members, _known(task), *HIDDEN, 1)
        ppo = PPO(
            task, actor, critic, PPOCfg(gamma=0.97, entropy=0.008, epochs=3, batches=4, fastest=5e-3), lambda: None
        )
        return Stage("population", self.robot, ppo, file, iterations, warm_up)

    def handovers(self, iterations: int) -> Stage:
        walk = self._walk(HANDOVERS)
        task = HandoverTask(walk, self._failing(walk, LEADERS), Schedule())
        actor, critic = Gaussian(self.backup.network, torch.full((1, 12), 0.22)), _critic(task, 384, 256)
        sensed, known, joints = mirrors(self.robot)

        @torch.no_grad()
        def tie() -> None:
            tie_layers(self.backup.network, sensed, joints)
            tie_layers(critic, known, None)
            actor.log_std.lerp_(actor.log_std[:, joints.order], 0.5)

        tie()
        ppo = PPO(task, actor, critic, _BACKUP_PPO, tie)
        return Stage("backup policy", self.robot, ppo, self.output / "backup.pt", iterations, 20)

    def switching(self, iterations: int) -> Stage:
        if isinstance(self.policies, Population):
            walk, traits = self._walk(SWITCHING), torch.cat(self.policies.style(self.robots), dim=1)
            cfg = _SWITCH_PPO
        else:
            walk, traits = self._walk(replace(SWITCHING, blind_share=0.5)), torch.zeros(self.robots, 0)
            cfg = replace(_SWITCH_PPO, divergence=_ONE_POLICY_DIVERGENCE)
        task = SwitchTask(walk, self._failing(walk, slice(None)), traits)
        ppo = PPO(task, Coin(self.backup.switch.network), _critic(task, 256, 128), cfg, lambda: None)
        return Stage("switch", self.robot, ppo, self.output / "switch.pt", iterations, 20)

    def _walk(self, conditions: Conditions) -> Walk:
        if isinstance(self.policies, Population):
            return Walk(self.robot, self.backup, self.policies.gains(self.robot, self.robots), _GAIN_SPREAD, conditions)
        gains = torch.tensor([self.policies.settings.fields()[gain].ravel().tolist() for gain in ("kp", "kd")])
        return Walk(self.robot, self.backup, gains.expand(self.robots, 2, 12), 1.0, conditions)

    def _failing(self, walk: Walk, rows: slice) -> Failing:
        if isinstance(self.policies, Bundle):
            return Failing(OwnPolicy(self.policies, walk, rows), walk, rows)
        return Failing(Members(self.policies, self.backup, len(walk.now.age[rows])), walk, rows)


def _known(task: Task) -> int:
    return task.observe()[1].shape[1]


def _critic(task: Task, *hidden: int) -> nn.Sequential:
    layers = [part for pair in pairwise([_known(task), *hidden]) for part in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers, nn.Linear(hidden[-1], 1))
