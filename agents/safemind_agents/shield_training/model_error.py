"""Fits the residual model, and then meta-learns the adapter, on many gaits, gains, bodies, sensors and terrains."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from safemind.backup import BackupPolicy
from safemind.backup.switch import PERIOD
from safemind.common.progress import Progress
from safemind.control.controller import Tick, TorchController
from safemind.control.shield import TorchShield
from safemind.model import State
from safemind.projection import SafetyFilter
from safemind.projection.learning import ResidualBatch
from safemind.projection.meta import NormalisedResiduals, adapt, draw_risks, meta_loss
from safemind.robots import load_robot
from safemind.settings import Parameters, Settings
from safemind.sim.episode import draw_episode
from safemind.sim.scenario import Scenario
from safemind.sim.sensors import EstimatedSensors
from safemind.sim.trial import Trial
from safemind_agents.experience import Experience
from safemind_agents.shield_training.population import Population
from safemind_agents.shield_training.surrogates import Members

_FAMILIES = ("T1",) * 5 + ("T2", "T3", "T4", "T5", "T7", "T10")
"""No ground is out of distribution."""
_SCENARIO = Scenario(
    duration=12.0,
    speed=(0.3, 1.0),
    difficulty=0.3,
    friction=(0.3, 1.1),
    mass_scale=(0.85, 1.2),
    push_force=(0.0, 0.0),
    push_per_kg=(0.0, 5.0),
    push_period=3.1,
    commands="joystick",
)
_TICK = 1 / _SCENARIO.rate_hz
_STEPS = 25
_FIT_BATCH, _META_BATCH = 512, 66


class Walkers:
    """Surrogate policies behind the shield, in the judge's physics."""

    def __init__(
        self, safety_filter: SafetyFilter, backup: BackupPolicy, population: Population, count: int, seed: int
    ) -> None:
        self._filter, robot, self._random = (
            safety_filter,
            load_robot(safety_filter.cfg.robot),
            np.random.default_rng(seed),
        )
        own, families = Settings.of(robot), np.resize(_FAMILIES, count)
        self.families = torch.from_numpy(np.unique(families, return_inverse=True)[1])
        episodes = [draw_episode(robot, _SCENARIO, str(family), seed, index) for index, family in enumerate(families)]
        self._world, self._members = Trial(robot, own, _SCENARIO, episodes), Members(population, backup, count)
        self._sensors, (self._kp, kd) = EstimatedSensors(self._world), population.gains(robot, count).unbind(1)
        self._world.actuators.set_gains(self._kp.numpy(), kd.numpy())
        self._controller = TorchController(TorchShield(safety_filter, backup), own, count)
        for index, gains in enumerate(zip(self._kp[:, 0].tolist(), kd[:, 0].tolist(), strict=True)):
            self._controller.configure(replace(own, kp=gains[0], kd=gains[1]), slice(index, index + 1))
        barriers = safety_filter.barriers
        self._by_default = torch.from_numpy(np.isin(barriers.names, barriers.by_default)).float()

    def vary(self, corrected: float) -> None:
        """Draw each robot's sensor noise anew. A share `corrected` are corrected by the filter."""
        count = len(self.families)
        self._world.noise_level[:, 0] = self._random.choice([0.0, 0.3, 1.0, 1.0, 1.0, 1.5, 2.2, 3.0, 4.0], count)
        self._controller.enforced[:] = (torch.rand(count, 1) < corrected) * self._by_default

    @torch.no_grad()
    def walk(self, steps: int, observer: Callable[[Tick], None]) -> None:
        world, controller = self._world, self._controller
        controller.observer = observer
        for _ in range(steps):
            sticks = [
                each.joystick.command(world.time % _SCENARIO.duration) for each in world.episodes if each.joystick
            ]
            command = controller.filter_command(torch.from_numpy(np.array(sticks)))
            for tick in range(round(PERIOD / _TICK)):
                sensed = self._sensors.read()
                state = State.unpack(torch.from_numpy(sensed.state))
                Parameters.unpack(controller.settings).lin_vel_std[:, 0] = torch.from_numpy(sensed.lin_vel_std)
                if not tick:
                    targets = self._members.targets(state, command, self._kp)
                world.step(controller.filter_targets(state, targets).filtered.targets.numpy())
            if len(fallen := np.flatnonzero(world.fallen)):
                self._members.restart(torch.from_numpy(world.fallen)[:, None])
                controller.reset(torch.from_numpy(fallen))
                world.place(fallen)
                self._sensors.restart(fallen)

    def normalised_residuals(self, seconds: float) -> NormalisedResiduals:
        log = Experience(self._filter, _TICK, seconds).normalised_residuals
        self.walk(round((seconds + 0.3) / PERIOD), lambda tick: log.add(tick.output.filtered.trace.residuals))
        residuals = log.latest()
        assert residuals is not None
        return residuals


def fit_residual(
    safety_filter: SafetyFilter, backup: BackupPolicy, population: Population, rounds: int, num_envs: int, seed: int
) -> None:
    """Each round walks for a second, and then fits all that has been seen. Its own errors are among its inputs."""
    torch.manual_seed(seed)
    model, experience = safety_filter.residual, Experience(safety_filter, _TICK)
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3, weight_decay=0.02)
    seen: list[ResidualBatch] = []
    progress = Progress("residual model", rounds)
    for done in range(rounds):
        if done % 12 == 0:
            walkers = Walkers(safety_filter, backup, population, num_envs, seed + done)
        if done % 2 == 0:
            walkers.vary(corrected=0.5 if done >= 2 else 0.0)
        walkers.walk(2 * _STEPS, experience.add)
        fresh = experience.finish()[0].residuals
        kept = torch.rand(len(fresh.weight)) * fresh.weight > 0.5
        seen.append(ResidualBatch(*(part[kept] for part in fresh)))
        optimizer.param_groups[0]["lr"] = 3e-3 * min(1.0, 2.05 - 2 * (done + 1) / rounds)
        for _ in range(300):
            # The first rounds' inputs hold the errors of a model that knew nothing.
            batches = [seen[index] for index in torch.randint(done // 4, done + 1, (4,)).tolist()]
            rows = [torch.randint(len(batch.weight), (_FIT_BATCH // 4,)) for batch in batches]
            samples = [[part[chosen] for part in batch] for batch, chosen in zip(batches, rows, strict=True)]
            loss = model.loss(*map(torch.cat, zip(*samples, strict=True)))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        progress.advance(f"loss {loss.item():.3f}")
    progress.close()


def meta_train(
    safety_filter: SafetyFilter, backup: BackupPolicy, population: Population, steps: int, num_envs: int, seed: int
) -> None:
    torch.manual_seed(seed)
    walkers, adapter, tasks = Walkers(safety_filter, backup, population, num_envs, seed), safety_filter.adapter, []
    for _ in range(1 + steps // 100):
        walkers.vary(corrected=1.0)
        tasks.append(walkers.normalised_residuals(4.0))
    residuals, families = (
        NormalisedResiduals(*(torch.cat(part, 1) for part in zip(*tasks, strict=True))),
        walkers.families.repeat(len(tasks)),
    )
    optimizer = torch.optim.Adam([*adapter.kappa_network.parameters(), adapter.kappa_pace], 0.02)
    windows, progress = (
        Experience(safety_filter, _TICK).windows_per_period,
        Progress("meta-adapter", steps),
    )
    for done in range(steps):
        chosen, risk = torch.randint(len(families), (_META_BATCH,)), draw_risks(_META_BATCH)
        batch = NormalisedResiduals(*(part[:, chosen] for part in residuals))
        result = adapt(
            adapter, safety_filter.barriers.state_members, batch, risk, torch.tensor([Settings.max_kappa]), windows
        )
        loss = meta_loss(result, risk, families[chosen])
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - done / steps)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        progress.advance(f"loss {loss.item():.3f}")
    progress.close()
