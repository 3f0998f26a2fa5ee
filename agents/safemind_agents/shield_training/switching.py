"""The switch's task: to keep a robot up, and pay for every moment in which the backup policy walks it.

Each robot has a price of its own, which the switch is told. So one network serves every `takeover_advantage`.
"""

import torch
from torch import Tensor

from safemind.backup.disturbance import DisturbanceCfg
from safemind.backup.switch import FEATURES, PERIOD, Control, SwitchMemory
from safemind.backup.takeover import TakeoverCfg
from safemind.common.layout import Layout
from safemind.common.linalg import faded
from safemind.settings import ADVANTAGES
from safemind_agents.batch.walk import Walk, log_uniform, put
from safemind_agents.shield_training.rewards import figures, miss
from safemind_agents.shield_training.surrogates import Failing

_PUSHED_SHARE, _PUSH_RATE = 0.45, 0.7
_FAULTY_SHARE, _FAULT_RATE, _FAULT_TIME = 0.25, 0.3, (0.8, 3.5)
"""Shares are of the episodes, and rates in 1/s."""
_UNCOMMANDED_SHARE = 0.1
_TAKEOVER_TIME = 0.05
"""Each takeover costs as much as this long in control [s]."""
_NEAR_TILT, _NEAR_HEIGHT, _ASTRAY = (0.15, 0.55), (0.64, 0.5), (0.7, 2.0)
"""A second at the far end of one of these ranges costs half a fall [rad, standing heights, m/s]."""
_REWARD_SCALE = 5.0
_MEMORY = Layout(SwitchMemory)


class SwitchTask:
    """It does what `Takeover` does, once in each period."""

    def __init__(self, walk: Walk, policy: Failing, traits: Tensor) -> None:
        """`traits` tell the critic what kind of policy each robot has."""
        self._walk, self._policy, self._traits, self._cfg, count = walk, policy, traits, TakeoverCfg(), walk.count
        self._rows = torch.zeros(count, _MEMORY.size + 16)
        self._memory, self._handback, *scalars = self._rows.split([_MEMORY.size, 12] + [1] * 4, dim=1)
        self._engaged, self._spell, self._reliance, self._height = scalars
        self._draws, self._prices = torch.rand(count, 3), log_uniform(ADVANTAGES, count, 1)
        self._wanted, self._features = torch.zeros(count, 12), torch.zeros(count, FEATURES)
        self.statistics: dict[str, Tensor] = {}
        self._sense()

    def renew(self) -> None:
        self._walk.draw_starts()

    def observe(self) -> tuple[Tensor, Tensor]:
        walk, policy = self._walk, self._policy
        fault = [policy.kinds.float(), policy.left.relu(), (self._draws[:, :1] < _PUSHED_SHARE).float()]
        hidden = walk.hidden(), walk.backup_input()[:, :56], *fault, self._traits
        return self._features, torch.cat([self._features, *hidden], dim=1)

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        walk, now, backup, cfg, was_engaged = (
            self._walk,
            self._walk.now,
            self._walk.backup,
            self._cfg,
            self._engaged > 0,
        )
        is_needed = (action > 0) & (now.age > DisturbanceCfg.settling_time)
        engaged = is_needed | (was_engaged & (self._spell < cfg.dwell_time - PERIOD / 2))
        begins = engaged & ~was_engaged
        put(now.clock, begins, backup.clock_of(walk.state))
        put(
            self._height, ~engaged, self._height.lerp(now.height, (PERIOD / now.age).clamp(PERIOD / cfg.height_time, 1))
        )
        now.goal[:, 3:] = self._height.clamp(0.78, cfg.tallest)
        own = backup.targets(backup.network(walk.backup_input()), now.kp)
        fading = faded(self._handback, 0.7 * PERIOD / cfg.handback_time, cfg.dead_band)
        self._handback.copy_((own - self._wanted).where(engaged, fading))
        fell, ended = walk.step(self._wanted + self._handback)
        self._spell.mul_(engaged == was_engaged).add_(PERIOD)
        self._reliance.add_(PERIOD * (2 * engaged - 1)).clamp_(0, cfg.most_reliance)
        self._engaged.copy_(engaged)

        nearness = (now.tilt.abs().amax(1, True), _NEAR_TILT), (now.height, _NEAR_HEIGHT), (miss(walk), _ASTRAY)
        harm = sum(((values - near) / (far - near)).clamp(0, 1) for values, (near, far) in nearness)
        cost = fell + 0.5 * PERIOD * harm + self._prices * (PERIOD * engaged + _TAKEOVER_TIME * begins)
        self.statistics = figures(walk, fell) | {"in control": self._engaged.mean()}
        self._advance(ended)
        return -_REWARD_SCALE * cost, ended, ended & ~fell

    def _advance(self, ended: Tensor) -> None:
        walk, now, policy = self._walk, self._walk.now, self._policy
        walk.restart(ended)
        policy.restart(ended)
        self._rows.masked_fill_(ended, 0.0)
        put(self._draws, ended, torch.rand_like(self._draws))
        put(self._prices, ended, log_uniform(ADVANTAGES, walk.count, 1))
        is_calm, kind = (now.push_left < -0.9) & (policy.left < -0.9), self._draws[:, :1]
        walk.push(is_calm & (kind < _PUSHED_SHARE) & walk.chance(_PUSH_RATE * PERIOD))
        policy.begin(is_calm & (self._draws[:, 1:2] < _FAULTY_SHARE) & walk.chance(_FAULT_RATE * PERIOD), _FAULT_TIME)
        walk.sense()
        self._sense()

    @torch.no_grad()
    def _sense(self) -> None:
        walk, now = self._walk, self._walk.now
        self._wanted.copy_(self._policy.targets())
        command = now.goal[:, :3].masked_fill(self._draws[:, 2:] < _UNCOMMANDED_SHARE, torch.nan)
        control, past = Control(self._engaged, self._spell, self._reliance, self._prices), _MEMORY.unpack(self._memory)
        features, memory = walk.backup.switch.features(walk.state, command, self._wanted, now.kp, now.kd, control, past)
        self._features.copy_(features)
        self._memory.copy_(_MEMORY.pack(memory))
