"""The backup policy's task: to take over from a policy in trouble, at any moment, and walk on.

The first robot of each group is its leader, which a surrogate policy walks. In each round the leader is pushed, or its
policy fails, or neither. Each of the others becomes a copy of it at a moment of its own, and is the backup policy's
from there.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from safemind.backup.policy import OBSERVATIONS, PATCHES
from safemind.backup.switch import PERIOD
from safemind.robots import Robot
from safemind.walking.mirror import Mirror, term_mirrors
from safemind_agents.batch.walk import Range, Walk, put, uniform
from safemind_agents.shield_training.rewards import DIAGONALS, Walking, figures, miss, total
from safemind_agents.shield_training.surrogates import Failing

GROUP = 4
LEADERS = slice(None, None, GROUP)
_TILT = 0.12
"""The roll and pitch that the backup policy learns to stay within [rad]."""
_FALL = -80.0


@dataclass(frozen=True)
class Schedule:
    """Times are in seconds, and each range is drawn from anew for each round."""

    round_time: Range = (1.0, 1.5)
    first_round: Range = (0.5, 0.9)
    """After a restart. Nothing happens in it."""
    push_share: float = 0.6
    fault_share: float = 0.24
    fork_share: float = 0.8
    """The other robots walk on."""
    after_push: Range = (0.05, 0.24)
    after_fault: Range = (0.04, 0.9)
    """When a fork is made, unless the body first passes one of the next two."""
    worst_tilt: Range = (0.12, 0.45)
    least_height: Range = (0.57, 0.66)
    left_alone: float = 0.8
    """A fork is not pushed again for this long..."""
    push_rate: float = 0.3
    """...and then this often [1/s]."""


class HandoverTask:
    def __init__(self, walk: Walk, policy: Failing, schedule: Schedule) -> None:
        self._walk, self._policy, self._schedule, self._walking = walk, policy, schedule, Walking(walk)
        self._everyone, groups = torch.arange(walk.count), walk.count // GROUP
        self._is_leader = (self._everyone % GROUP == 0)[:, None]
        self._forks, self._leader_of = self._everyone[~self._is_leader[:, 0]], self._everyone // GROUP * GROUP
        self._round_left, self._diagonals = uniform(schedule.first_round, groups, 1), torch.tensor(DIAGONALS)
        self._fork_in, self._worst_tilt, self._least_height = torch.full((3, groups, GROUP), torch.inf)
        self.statistics: dict[str, Tensor] = {}

    def renew(self) -> None:
        self._walk.draw_starts()

    def observe(self) -> tuple[Tensor, Tensor]:
        sensed = self._walk.backup_input()[self._forks]
        return sensed, torch.cat([sensed, self._walk.hidden()[self._forks]], dim=1)

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        walk, now, backup, forks = self._walk, self._walk.now, self._walk.backup, self._forks
        action = torch.zeros_like(now.sent).index_copy(0, forks, action)
        targets, change = backup.targets(action, now.kp), total((action - backup.action(now.sent, now.kp)) ** 2)
        targets[LEADERS] = self._policy.targets()
        fell, ended = walk.step(targets)

        torque, speed, tilt = walk.motion.torques[:, :12].abs(), walk.motion.joint_vel.abs(), now.tilt.abs()
        excess = total((torch.cat([torque, speed, total(torque * speed)], dim=1) / now.limits - 0.87).relu())
        faults = 0.004 * change + 10 * (0.7 - now.height).relu() + (0.6 * excess).clamp(max=1.2)
        rhythm = 0.3 * (-total((now.lifts - (now.clock[:, :1] * self._diagonals).relu()) ** 2)).exp()
        reward = self._walking(rhythm, tilt / _TILT, now.goal[:, 3:], faults, 0.1) + _FALL * fell
        reward -= 5 * (tilt.amax(1, True) - 0.13).relu() + 0.4 * miss(walk)
        self.statistics = figures(walk, fell, forks) | {"tilted": (tilt.amax(1) > 0.15)[forks].float().mean()}
        ended = self._advance(ended)
        return 0.03 * reward[forks], ended[forks], (ended & ~fell)[forks]

    def _advance(self, ended: Tensor) -> Tensor:
        """Returns which robots have been restarted or forked."""
        walk, now, schedule, groups = self._walk, self._walk.now, self._schedule, len(self._round_left)
        restarted = ended[LEADERS]
        walk.restart(ended)
        self._policy.restart(restarted)
        put(self._round_left, restarted, uniform(schedule.first_round, groups, 1))
        self._fork_in.masked_fill_(restarted, torch.inf).sub_(PERIOD)
        in_trouble = (now.tilt[LEADERS].abs().amax(1, True) > self._worst_tilt) | (
            now.height[LEADERS] < self._least_height
        )
        is_due = self._fork_in.isfinite() & ((self._fork_in <= 0) | in_trouble)
        self._fork_in.masked_fill_(is_due, torch.inf)
        forked = is_due.reshape(-1, 1) & ~self._is_leader
        walk.fork(self._leader_of.where(forked[:, 0], self._everyone))
        now.age.masked_fill_(forked, 0.0)

        begins, kind = self._round_left.sub_(PERIOD) <= 0, torch.rand(groups, 1)
        pushed = kind < schedule.push_share
        self._policy.left.masked_fill_(begins, 0.0)
        self._policy.begin(begins & (kind > 1 - schedule.fault_share), (1.0, 1.0))
        put(self._round_left, begins, uniform(schedule.round_time, groups, 1))
        delay = uniform(schedule.after_push, groups, GROUP).where(pushed, uniform(schedule.after_fault, groups, GROUP))
        put(self._fork_in, begins, delay.masked_fill(torch.rand_like(delay) > schedule.fork_share, torch.inf))
        put(self._worst_tilt, begins, uniform(schedule.worst_tilt, groups, GROUP))
        put(self._least_height, begins, uniform(schedule.least_height, groups, GROUP))
        is_pushed = (now.age > schedule.left_alone) & (now.push_left < -0.5) & walk.chance(schedule.push_rate * PERIOD)
        is_pushed[LEADERS] = begins & pushed
        walk.push(is_pushed)
        walk.sense()
        put(now.clock, forked, walk.backup.clock_of(walk.state))
        return ended | forked


def mirrors(robot: Robot) -> tuple[Mirror, Mirror, Mirror]:
    """Of what the backup policy sees, of that and `Walk.hidden`, and of its action."""
    terms = term_mirrors(robot, torch.get_default_device())

    def plain(size: int) -> Mirror:
        return Mirror(torch.arange(size), torch.ones(size))

    patches, vector, joints = plain(OBSERVATIONS["patches"]), terms["base_lin_vel"], terms["joint_pos"]
    patches.order[:-1] = patches.order[:-1].view(PATCHES).flip(1).flatten()
    terms |= {name: plain(OBSERVATIONS[name]) for name in ("gains", "holes", "limits")} | {"patches": patches}
    terms |= {"up": vector, "base_lin_acc": vector, "base_ang_acc": terms["base_ang_vel"]}
    terms |= {"joint_acc": joints, "earlier_action": joints}
    sensed, tilt = Mirror.joined([terms[name] for name in OBSERVATIONS]), Mirror(vector.order[:2], vector.sign[:2])
    return sensed, Mirror.joined([sensed, vector, vector, tilt, plain(5), terms["foot_height"]]), joints
