"""A `VecSim` for the shield: each group has its own gains, and is sensed through the deployment's estimator."""

from collections.abc import Sequence

import numpy as np
import torch

from safemind.backup.policy import DAMPING_RATIO, LEAST_KP, SOFT_ACTUATOR_KD, STIFFNESS
from safemind.common import sensor_noise
from safemind.common.rotations import heading, turned
from safemind.model import State
from safemind.robots import Robot
from safemind.sim.episode import Episode
from safemind.sim.scenario import Scenario
from safemind.sim.scene import set_gains
from safemind.sim.sensors import EstimatedSensors
from safemind.terrains.scan import scan_points
from safemind_agents.pretraining.vec_sim import GROUP, VecSim

FAMILIES = ("T1", "T2", "T7", "T1", "T10", "T1", "T3", "T4", "T1", "T7", "T1", "T3", "T10", "T1", "T5")
"""None is out of distribution."""
_SOFTEST_SHARE = 0.2
"""Of the groups, where `LEAST_KP` is under the usual range."""
_TORQUE_LIMIT = (0.8, 1.1)
"""Against the robot's `torque_scale`. It stands for the filter, which bounds the backup policy's torque too."""
_BLIND_SHARE = 0.65
_SCAN_DROPOUT = (0.0, 0.3)


class BackupSim(VecSim):
    """Its physics is simplified, and its estimator sees one reading in each of the backup policy's periods."""

    scenario = Scenario(friction=(0.2, 1.1), mass_spread=0.15, mass_scale=(0.88, 1.18))

    def __init__(
        self, robot: Robot, count: int, seed: int, hardest: float, families: Sequence[str] = FAMILIES, first: int = 0
    ) -> None:
        self.kp, self.kd = torch.zeros(2, count, 12)
        """What the controller is told. The true gains differ a little."""
        self.mass, self.friction = np.zeros((2, count))
        super().__init__(robot, count, seed, hardest, families, first)
        self.sensors, self._scan_points = EstimatedSensors(self), scan_points(robot)
        self.force, self.force_left = np.zeros((count, 2)), np.zeros(count)
        """The push on each base [N], and how much longer it lasts [s]."""
        self._dropout = torch.zeros(count, 1)
        self.restart(np.arange(count))

    def _equip(self, group: int, episode: Episode) -> None:
        members, model, (kp, kd) = slice(group * GROUP, (group + 1) * GROUP), episode.model, self._draw_gains()
        self.kp[members], self.kd[members] = kp, kd
        self.mass[members], self.friction[members] = model.body_mass.sum(), model.geom_friction[0, 0]
        set_gains(model, self.robot, *episode.gain_scale * [[kp], [kd]])
        limit = self.robot.torque_scale * self.random.uniform(*_TORQUE_LIMIT)
        model.jnt_actfrcrange[:] = model.jnt_actfrcrange.clip(-limit, limit)
        self._simplify(model)

    def _draw_gains(self) -> tuple[float, float]:
        spec, random = self.robot.spec, self.random
        low, high = np.multiply(spec.kp, STIFFNESS)
        if low > LEAST_KP and random.random() < _SOFTEST_SHARE:
            low, high = LEAST_KP, low
        kp = float(np.exp(random.uniform(np.log(low), np.log(high))))
        least_kd, most_kd = np.multiply(kp * spec.kd / spec.kp, DAMPING_RATIO)
        return kp, float(np.exp(random.uniform(np.log(least_kd), np.log(max(most_kd, SOFT_ACTUATOR_KD)))))

    def floor(self, points: np.ndarray) -> np.ndarray:
        """Its height at each robot's (k, 2) points."""
        return self.ground("floor", torch.from_numpy(points)).numpy()

    def around(self, offsets: np.ndarray) -> np.ndarray:
        """(k, 2) points ahead of each base and to its left, as points of the world."""
        return self.truth["base_pos"][:, None, :2] + turned(offsets, heading(self.truth["base_quat_wxyz"]))

    def sense(self) -> State:
        heights = self.ground("height", torch.from_numpy(self.around(self._scan_points)))
        heights -= torch.from_numpy(self.truth["base_pos"][:, 2:]).float()
        heights += sensor_noise.TERRAIN_HEIGHT * torch.randn_like(heights)
        heights.masked_fill_(torch.rand_like(heights) < self._dropout, torch.nan)
        return State.unpack(torch.from_numpy(self.sensors.read().state))._replace(terrain_heights=heights)

    def restart(self, indices: np.ndarray) -> None:
        """Standing somewhere on its course, and facing along it more often than not."""
        random, count, starts = self.random, len(indices), self.course.starts
        yaws = np.pi * (random.uniform(-1, 1, count) ** 3 + random.integers(2, size=count))
        self.stand(indices, np.c_[random.uniform(starts[0], starts[-1], count), np.zeros(count)], yaws)
        dropout = np.where(random.random(count) < _BLIND_SHARE, 1.0, random.uniform(*_SCAN_DROPOUT, count))
        self._dropout[indices, 0] = torch.from_numpy(dropout).float()
        self.force[indices], self.force_left[indices] = 0.0, 0.0
        self.sensors.restart(indices)

    def start_push(self, indices: np.ndarray, per_kg: np.ndarray, duration: np.ndarray) -> None:
        """In any direction."""
        angle = self.random.uniform(0, 2 * np.pi, len(indices))
        self.force[indices] = (per_kg * self.robot.mass)[:, None] * np.c_[np.cos(angle), np.sin(angle)]
        self.force_left[indices] = duration
        self.push(indices, self.force[indices])

    def step(self, targets: np.ndarray) -> None:
        super().step(targets)
        self.force_left = (self.force_left - self.period).clip(min=0)
        over = np.flatnonzero((self.force_left == 0) & self.force.any(1))
        self.force[over] = 0.0
        self.push(over, self.force[over])

    @property
    def torque(self) -> np.ndarray:
        return np.concatenate(self._torques).reshape(self.count, -1)


class FineBackupSim(BackupSim):
    """With the evaluation's physics, at the filter's rate. The model's error is learned here."""

    period = 0.005

    def _simplify(self, model: object) -> None:
        """Nothing is."""
