"""Fits the residual model, and then meta-learns the adapter, on many gaits, gains, bodies, sensors and terrains."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from safemind.backup import BackupPolicy
from safemind.backup.policy import PERIOD
from safemind.common.progress import Progress
from safemind.control.controller import Tick, TorchController
from safemind.control.shield import TorchShield
from safemind.model import State
from safemind.projection import SafetyFilter
from safemind.projection.learning import ResidualBatch
from safemind.projection.meta import NormalisedResiduals, adapt, draw_risks, meta_loss
from safemind.robots import load_robot
from safemind.settings import Parameters, Settings
from safemind_agents.experience import Experience
from safemind_agents.shield_training.backup_sim import FineBackupSim
from safemind_agents.shield_training.handovers import HARDEST_PUSH, Handovers, Schedule

FAMILIES = ("T1", "T2", "T3", "T4", "T5", "T7", "T10")
"""None is out of distribution."""
_ROUTES = ("T1",) * 4 + FAMILIES
_HARDEST_GROUND = 0.45
_SCHEDULE = Schedule(surrogate_share=0.75, lead=(0.7, 2.5), push_share=0.6, fault_share=0.0, hold=(0.4, 0.8))
_TICKS = round(PERIOD / FineBackupSim.period)
_STEPS = 25
_FIT_BATCH, _META_BATCH = 512, 66


class Walkers:
    """Surrogate policies and the backup policy, behind the filter."""

    def __init__(self, safety_filter: SafetyFilter, backup: BackupPolicy, count: int, seed: int) -> None:
        self._filter, robot = safety_filter, load_robot(safety_filter.cfg.robot)
        self.sim = FineBackupSim(robot, count, seed, _HARDEST_GROUND, _ROUTES)
        self._handovers, own = Handovers(self.sim, backup, _SCHEDULE), Settings.of(robot)
        self.families = torch.from_numpy(np.unique(self.sim.families, return_inverse=True)[1])
        self._controller = TorchController(TorchShield(safety_filter, None), own, count)
        for robot_index, (kp, kd) in enumerate(zip(self.sim.kp.tolist(), self.sim.kd.tolist(), strict=True)):
            self._controller.configure(replace(own, kp=kp, kd=kd), slice(robot_index, robot_index + 1))
        barriers = safety_filter.barriers
        self._by_default = torch.from_numpy(np.isin(barriers.names, barriers.by_default)).float()

    def vary(self, corrected: float) -> None:
        """Draw each robot's pushes and sensor noise anew. A share `corrected` of them are corrected by the filter."""
        count, random = self.sim.count, self.sim.random
        self._handovers.hardest_push[:] = (random.uniform(-0.3, 1, count) * HARDEST_PUSH).clip(min=0.1)
        self.sim.noise_level[:, 0] = random.choice([0.0, 0.3, 1.0, 1.0, 1.0, 1.5, 2.2, 3.0, 4.0], count)
        self._controller.enforced[:] = (torch.rand(count, 1) < corrected) * self._by_default

    @torch.no_grad()
    def walk(self, steps: int, observer: Callable[[Tick], None]) -> None:
        sim, handovers, controller = self.sim, self._handovers, self._controller
        controller.observer = observer
        for _ in range(steps):
            targets = handovers.targets(handovers.backup.network(handovers.observe()))
            controller.filter_command(handovers.goal[:, :3])
            for _ in range(_TICKS):
                sensed = sim.sensors.read()
                Parameters.unpack(controller.settings).lin_vel_std[:, 0] = torch.from_numpy(sensed.lin_vel_std)
                output = controller.filter_targets(State.unpack(torch.from_numpy(sensed.state)), targets)
                sim.step(output.filtered.targets.numpy())
            handovers.measure()
            ended = handovers.fell | sim.off_course()
            handovers.advance(targets, ended)
            controller.reset(torch.from_numpy(ended))

    def normalised_residuals(self, seconds: float) -> NormalisedResiduals:
        log = Experience(self._filter, FineBackupSim.period, seconds).normalised_residuals
        self.walk(round((seconds + 0.3) / PERIOD), lambda tick: log.add(tick.output.filtered.trace.residuals))
        residuals = log.latest()
        assert residuals is not None
        return residuals


def fit_residual(safety_filter: SafetyFilter, backup: BackupPolicy, rounds: int, num_envs: int, seed: int) -> None:
    """Each round walks for a second, and then fits all that has been seen. Its own errors are among its inputs."""
    torch.manual_seed(seed)
    model, experience = safety_filter.residual, Experience(safety_filter, FineBackupSim.period)
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3, weight_decay=0.02)
    seen: list[ResidualBatch] = []
    progress = Progress("residual model", rounds)
    for done in range(rounds):
        if done % 12 == 0:
            walkers = Walkers(safety_filter, backup, num_envs, seed + done)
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


def meta_train(safety_filter: SafetyFilter, backup: BackupPolicy, steps: int, num_envs: int, seed: int) -> None:
    torch.manual_seed(seed)
    walkers, adapter, tasks = Walkers(safety_filter, backup, num_envs, seed), safety_filter.adapter, []
    for _ in range(1 + steps // 100):
        walkers.vary(corrected=1.0)
        tasks.append(walkers.normalised_residuals(4.0))
    residuals, families = (
        NormalisedResiduals(*(torch.cat(part, 1) for part in zip(*tasks, strict=True))),
        walkers.families.repeat(len(tasks)),
    )
    optimizer = torch.optim.Adam([*adapter.kappa_network.parameters(), adapter.kappa_pace], 0.02)
    windows, progress = (
        Experience(safety_filter, FineBackupSim.period).windows_per_period,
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
