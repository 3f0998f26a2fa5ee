"""The round that every robot of a `BackupSim` goes through, again and again.

A surrogate policy walks; then it is pushed, or fails, or neither; a little later the backup policy takes over, and
stays in control for a while. In some rounds the backup policy is in control throughout.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from safemind.backup import BackupPolicy
from safemind.backup.policy import HEIGHTS, LAG_SHARE, PERIOD
from safemind.common.rotations import rotation_matrices
from safemind_agents.shield_training.backup_sim import BackupSim
from safemind_agents.shield_training.surrogates import SurrogatePolicies

Range = tuple[float, float]
HARDEST_PUSH = 7.0
"""Per kilogram [N]."""
TIPPED = 0.8
"""A robot has fallen at this tilt against the ground [rad]..."""
COLLAPSED = 0.5
"""...or at this share of its standing height."""
_PUSH_TIME = (0.15, 0.4)
_COMMAND_RANGE = np.array([1.1, 0.6, 1.0])
_COMMAND_TIME = 3.0
_USUAL_HEIGHT = 0.85


@dataclass(frozen=True)
class Schedule:
    """Times are in seconds, and each range is drawn from anew for each round."""

    surrogate_share: float = 0.75
    lead: Range = (0.15, 0.35)
    """How long the surrogate policy walks before anything happens."""
    push_share: float = 0.55
    fault_share: float = 0.35
    after_push: Range = (0.03, 0.24)
    after_fault: Range = (0.04, 0.5)
    """How long the surrogate policy then stays, unless the body first passes one of the next two."""
    worst_tilt: Range = (0.12, 0.45)
    least_height: Range = (0.57, 0.68)
    hold: Range = (0.9, 1.6)
    """How long the backup policy is in control."""


class Handovers:
    """It holds what the shield's memory would. Call `targets`, step the simulator by one period, and call `advance`."""

    def __init__(self, sim: BackupSim, backup: BackupPolicy, schedule: Schedule) -> None:
        self.sim, self.backup, self.schedule, count = sim, backup, schedule, sim.count
        self.surrogates = SurrogatePolicies(sim.robot, backup, count, sim.random)
        self.hardest_push = np.full(count, HARDEST_PUSH)
        self.goal = torch.zeros(count, 4)
        """The velocity command, and the height in standing heights."""
        self.sent, self.clock, self.lagged = torch.zeros(count, 12), torch.ones(count, 2), torch.zeros(count, 6)
        self.surrogate_acts, self._will_push, self._will_fail = np.zeros((3, count), bool)
        self._event_in, self._takeover_in, self.hold_left, self._worst_tilt, self._least_height = np.zeros((5, count))
        reach = np.abs(sim.robot.default_foot_pos[:, :2]).mean(0)
        self._probes = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * reach
        self.state = sim.sense()
        self.restart(np.arange(count))
        self.hold_left *= sim.random.random(count)

    def observe(self) -> Tensor:
        """The backup policy's input."""
        sim = self.sim
        return self.backup.observe(self.state, self.goal, self.sent, self.clock, self.lagged, sim.kp, sim.kd)

    def surrogate_targets(self) -> Tensor:
        """Call it once in each period."""
        sim = self.sim
        return self.surrogates.targets(self.state, self.goal[:, :3], self.sent, self.clock, sim.kp, sim.kd)

    def targets(self, action: Tensor) -> Tensor:
        """For the backup policy's action, or the surrogate policy's where that is in control."""
        own = self.backup.targets(action, self.sim.kp)
        return self.surrogate_targets().where(_column(self.surrogate_acts), own) if self.surrogate_acts.any() else own

    def measure(self) -> None:
        """The true `tilt` and `height` over the ground, and the soles' `lifts` in swing heights."""
        sim, robot, truth = self.sim, self.sim.robot, self.sim.truth
        floors = sim.floor(sim.around(self._probes))
        slope = (floors[:, :2] - floors[:, 2:]) / (2 * self._probes[:2].sum(0))
        self.tilt = np.arcsin(rotation_matrices(truth["base_quat_wxyz"])[:, 2, :2].clip(-1, 1)) - np.arctan(slope)
        self.height = (truth["base_pos"][:, 2] - floors.mean(1)) / robot.standing_height
        soles = truth["foot_pos"][..., 2] - robot.foot_radius - sim.floor(truth["foot_pos"][..., :2])
        self.lifts = soles / robot.spec.swing_height
        self.fell = (np.abs(self.tilt).max(1) > TIPPED) | (self.height < COLLAPSED)

    def advance(self, sent: Tensor, ended: np.ndarray) -> None:
        """After `measure`. The robots that have `ended` start afresh."""
        random, surrogate_acted = self.sim.random, self.surrogate_acts.copy()
        self.lagged = self.lagged.lerp(self.state.velocity()[:, :6], LAG_SHARE)
        cadence = self.surrogates.cadence.where(_column(self.surrogate_acts), 1.0)
        self.sent, self.clock = sent.clone(), self.backup.advanced(self.clock, PERIOD * cadence)
        self._draw_goals(np.flatnonzero(random.random(self.sim.count) < PERIOD / _COMMAND_TIME))
        self._follow_schedule()
        self.restart(np.flatnonzero(ended))
        # On taking over, the backup policy finds its place in the stride from the legs.
        guessed = self.backup.advanced(self.backup.clock_of(self.state), 0.02 * torch.randn(self.sim.count, 1))
        self.clock = guessed.where(_column(surrogate_acted & ~self.surrogate_acts), self.clock)

    def restart(self, indices: np.ndarray) -> None:
        """It also brings `state` up to date."""
        if len(indices):
            self.sim.restart(indices)
            self.measure()
        self.state = self.sim.sense()
        self.sent[indices], self.lagged[indices] = self.backup.default_joint_pos, self.state.velocity()[indices, :6]
        self.surrogate_acts[indices], self._event_in[indices], self.hold_left[indices] = False, np.inf, 0.4
        self._draw_goals(indices)

    def _follow_schedule(self) -> None:
        random = self.sim.random
        self._event_in -= PERIOD
        self._takeover_in -= PERIOD
        self.hold_left -= PERIOD * ~self.surrogate_acts
        due = self._event_in <= 0
        pushed = np.flatnonzero(due & self._will_push)
        per_kg = random.uniform(0.25, 1, len(pushed)) * self.hardest_push[pushed]
        self.sim.start_push(pushed, per_kg, random.uniform(*_PUSH_TIME, len(pushed)))
        self.surrogates.break_down(np.flatnonzero(due & self._will_fail))
        self._event_in[due] = np.inf
        in_trouble = (np.abs(self.tilt).max(1) > self._worst_tilt) | (self.height < self._least_height)
        self.surrogate_acts &= (self._takeover_in > 0) & ~in_trouble
        self._begin_rounds(np.flatnonzero(self.hold_left <= 0))

    def _begin_rounds(self, chosen: np.ndarray) -> None:
        random, schedule, count = self.sim.random, self.schedule, len(chosen)
        surrogate_acts, kind = random.random(count) < schedule.surrogate_share, random.random(count)
        fails = surrogate_acts & (kind > 1 - schedule.fault_share)
        self.surrogate_acts[chosen], self._will_fail[chosen] = surrogate_acts, fails
        self._will_push[chosen] = (kind < schedule.push_share) | ~surrogate_acts
        self._event_in[chosen] = random.uniform(*schedule.lead, count)
        late = np.where(
            fails, random.uniform(*schedule.after_fault, count), random.uniform(*schedule.after_push, count)
        )
        self._takeover_in[chosen] = self._event_in[chosen] + late
        self.hold_left[chosen] = random.uniform(*schedule.hold, count) + ~surrogate_acts * self._event_in[chosen]
        self._worst_tilt[chosen] = random.uniform(*schedule.worst_tilt, count)
        self._least_height[chosen] = random.uniform(*schedule.least_height, count)
        self.surrogates.disguise(chosen)

    def _draw_goals(self, chosen: np.ndarray) -> None:
        random, count = self.sim.random, len(chosen)
        moving = (random.random((count, 3)) > [0.05, 0.4, 0.4]) & (random.random((count, 1)) > 0.1)
        command = random.uniform(-1, 1, (count, 3)) * _COMMAND_RANGE * moving
        height = random.triangular(HEIGHTS[0], _USUAL_HEIGHT, HEIGHTS[1], count)
        self.goal[chosen] = torch.from_numpy(np.c_[command, height]).float()


def _column(flags: np.ndarray) -> Tensor:
    return torch.from_numpy(flags)[:, None]
