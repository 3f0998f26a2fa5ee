"""Other people's policies, as the shield's training imagines them: sound, or failing in one of seven ways."""

from typing import Protocol

import torch
from torch import Tensor

from safemind.backup import BackupPolicy
from safemind.backup.switch import PERIOD
from safemind.common.errors import UserError
from safemind.model import State
from safemind.runtime.bundle import Bundle
from safemind.runtime.policy_runner import PolicyRunner
from safemind_agents.batch.walk import Range, Walk, put, uniform
from safemind_agents.shield_training.population import Population, Strides

FAULTS = ("stuck", "noisy", "scaled", "crossed", "drifting", "limp", "snagged")
_NOISE = (0.1, 0.5)
"""[rad]"""
_SCALE = (-1.0, 4.0)
_DRIFT = (0.12, 1.0)
"""[rad/s]"""
_SNAG = (0.3, 1.0)
"""How far one leg is held from its place, as if it had tripped [rad]."""
_CROSSINGS = ((1, 0, 3, 2), (1, 0, 3, 2), (2, 3, 0, 1), (0, 1, 3, 2))
"""Which leg's targets each leg gets."""


class Surrogate(Protocol):
    """A sound policy for each of some robots. It runs whether or not its targets are used."""

    def restart(self, chosen: Tensor) -> None: ...
    def targets(self, state: State, command: Tensor, kp: Tensor) -> Tensor:
        """Call it once in each period."""


class Members:
    """Of a population, with the quirks of a policy that was trained elsewhere. Some run at half the rate."""

    def __init__(self, population: Population, backup: BackupPolicy, count: int) -> None:
        self._network, self._backup, self._strides = (
            population.network,
            backup,
            Strides(population.style(count), backup),
        )
        self._quirks, self._jerks, self._is_late = (
            torch.zeros(count, 17),
            torch.zeros(count, 12),
            torch.zeros(count, 1) > 0,
        )
        self._held = torch.zeros(count, 12)
        self.restart(~self._is_late)

    def restart(self, chosen: Tensor) -> None:
        count = len(chosen)
        draws, posture = torch.rand(count, 4), torch.randn(count, 12)
        quirks = [1 - 0.5 * draws[:, :1] ** 2, 0.5 * draws[:, 1:2] ** 4, draws[:, 2:3], uniform((0.85, 1.15), count, 1)]
        put(self._quirks, chosen, torch.cat([*quirks, uniform((-0.5, 0.7), count, 1), 0.3 * draws[:, 3:] * posture], 1))
        for memory in (self._strides.last_action, self._held):
            memory.masked_fill_(chosen, 0.0)

    def targets(self, state: State, command: Tensor, kp: Tensor) -> Tensor:
        awareness, roughness, quickness, gain, persistence, posture = self._quirks.split([1] * 5 + [12], dim=1)
        asked = torch.nn.functional.pad(command[:, :2], (0, 1))
        dulled = state._replace(base_lin_vel=asked.lerp(state.base_lin_vel, awareness))
        action = self._network(self._strides.observe(dulled, command)).clamp(-12, 12)
        self._strides.advance(action)
        self._jerks.mul_(persistence).add_(roughness * torch.randn_like(action))
        self._is_late.copy_(~self._is_late & (quickness < 0.04))
        put(self._held, ~self._is_late, gain * action + self._jerks * self._strides.stepping(command) + posture)
        return self._backup.targets(self._held, kp)


class OwnPolicy:
    """A user's, for these rows of a walk."""

    def __init__(self, bundle: Bundle, walk: Walk, rows: slice) -> None:
        self._walk, self._rows, self._runner = walk, rows, PolicyRunner(bundle, len(walk.now.age[rows]), 1 / PERIOD)
        self._points = torch.tensor(bundle.manifest["terrain_points"]) if bundle.uses_terrain else None

    @staticmethod
    def check(bundle: Bundle) -> None:
        if (rate := bundle.manifest["policy"]["rate_hz"]) > 1 / PERIOD:
            raise UserError(
                f"A shield can be fitted to a policy of up to {1 / PERIOD:g} Hz, and this one has {rate:g}."
            )

    def restart(self, chosen: Tensor) -> None:
        self._runner.memory[chosen[:, 0].numpy()] = 0.0

    def targets(self, state: State, command: Tensor, kp: Tensor) -> Tensor:
        heights = None if self._points is None else self._walk.scanned(self._walk.heights(self._points))[self._rows]
        state = state._replace(terrain_heights=heights)
        return torch.tensor(self._runner.step(state.packed().numpy(), command.contiguous().numpy()))


class Failing:
    """A surrogate for these rows of a walk, and what goes wrong between it and its shield. It is not told."""

    def __init__(self, surrogate: Surrogate, walk: Walk, rows: slice) -> None:
        self._surrogate, self._walk, self._rows, count = surrogate, walk, rows, len(walk.now.age[rows])
        self.left, self._traits = torch.zeros(count, 1), torch.zeros(count, 15)
        """For how much longer each fault lasts [s]."""
        self._drifted, self._last_sound = torch.zeros(2, count, 12)
        self._crossings, self._legs = torch.tensor(_CROSSINGS), torch.arange(12) // 3
        self._snag_shares, self._kinds = torch.tensor([0.3, 1.0, 0.7] * 4), torch.arange(len(FAULTS))

    @property
    def kinds(self) -> Tensor:
        """A flag for each of `FAULTS`."""
        return ((self._traits[:, :1] * len(FAULTS)).long() == self._kinds) & (self.left > 0)

    def restart(self, chosen: Tensor) -> None:
        self._surrogate.restart(chosen)
        self.left.masked_fill_(chosen, 0.0)

    def begin(self, chosen: Tensor, duration: Range) -> None:
        count = len(chosen)
        put(self._traits, chosen, torch.cat([torch.rand(count, 3), torch.randn(count, 12)], dim=1))
        put(self.left, chosen, uniform(duration, count, 1))
        self._drifted.masked_fill_(chosen, 0.0)

    def targets(self) -> Tensor:
        """Call it once in each period."""
        walk, rows, pose = self._walk, self._rows, self._walk.backup.default_joint_pos
        state, (_, size, choice, drift) = (
            State(*(part[rows] for part in walk.state[:6])),
            self._traits.split([1, 1, 1, 12], 1),
        )
        sound, which = self._surrogate.targets(state, walk.now.goal[rows, :3], walk.now.kp[rows]), (4 * choice).long()

        def sized(bounds: Range) -> Tensor:
            return bounds[0] + size * (bounds[1] - bounds[0])

        put(self._last_sound, self.left.sub_(PERIOD) <= 0, sound)
        self._drifted.add_(PERIOD * sized(_DRIFT) * drift)
        by_leg = (sound - pose).unflatten(1, (4, 3))
        outcomes = {
            "stuck": self._last_sound,
            "noisy": sound + sized(_NOISE) * torch.randn_like(sound),
            "scaled": pose + sized(_SCALE) * (sound - pose),
            "crossed": pose + by_leg.gather(1, self._crossings[which[:, 0], :, None].expand(-1, -1, 3)).flatten(1),
            "drifting": sound + self._drifted,
            "limp": state.joint_pos,
            "snagged": sound.where(which != self._legs, pose + sized(_SNAG) * drift * self._snag_shares),
        }
        for name, applies in zip(FAULTS, self.kinds.split(1, dim=1), strict=True):
            sound = outcomes[name].where(applies, sound)
        return sound
