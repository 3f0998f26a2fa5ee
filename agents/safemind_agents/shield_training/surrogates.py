"""Other people's policies, as the shield's training imagines them: the backup policy in disguise, sound or failing.

A disguise is another step rate, height, stance, vigour and jerkiness, and a dull sense of being pushed.
"""

import numpy as np
import torch
from torch import Tensor

from safemind.backup import BackupPolicy
from safemind.backup.policy import HEIGHTS, PERIOD
from safemind.model import State
from safemind.robots import Robot
from safemind.walking.trot import Trot

FAULTS = ("stuck", "noisy", "scaled", "crossed", "drifting", "limp", "snagged")
_CADENCE = (0.45, 1.15)
"""Against the backup policy's own."""
_HEIGHTS = (0.66, 1.2)
"""In standing heights. Past the backup policy's own range, its legs are bent or straightened for it."""
_VIGOUR = (0.8, 1.15)
_AWARENESS = (0.1, 0.9)
"""How much of a velocity that it did not ask for it notices."""
_ROUGHEST = 0.7
"""The standard deviation of the jerks in its action."""
_NOISE = (0.1, 0.5)
"""[rad]"""
_SCALE = (-1.0, 4.0)
_DRIFT = (0.2, 2.0)
"""[rad/s]"""
_SNAG = (0.3, 1.0)
"""How far one leg is held from its place, as if it had tripped [rad]."""
_SNAG_SHARES = torch.tensor([0.3, 1.0, 0.7] * 4)
_CROSSINGS = torch.tensor([[1, 0, 3, 2], [2, 3, 0, 1], [0, 1, 3, 2]])
"""Which leg's targets each leg gets."""


class SurrogatePolicies:
    def __init__(self, robot: Robot, backup: BackupPolicy, count: int, random: np.random.Generator) -> None:
        self._backup, self._trot, self._random = backup, Trot(robot, backup.frequency), random
        self.cadence, self._height, self._vigour, self._awareness, self._roughness, self._size = torch.ones(6, count, 1)
        self._posture, self._jerks, self._drift, self._drifted, self._last_sound = torch.zeros(5, count, 12)
        self._snagged = torch.zeros(count, 12, dtype=torch.bool)
        self._fault, self._legs = torch.full((count, 1), -1), _CROSSINGS[torch.zeros(count, dtype=torch.long)]

    def disguise(self, chosen: np.ndarray) -> None:
        """Give these robots new, sound ones."""
        count = len(chosen)
        for values, bounds in [
            (self.cadence, _CADENCE),
            (self._height, _HEIGHTS),
            (self._vigour, _VIGOUR),
            (self._awareness, _AWARENESS),
        ]:
            values[chosen] = torch.empty(count, 1).uniform_(*bounds)
        widths = 0.5 * torch.randn(count, 1) * torch.tensor([1.0, 0, 0, -1.0, 0, 0] * 2)
        self._posture[chosen] = widths + 0.3 * torch.randn(count, 12)
        self._roughness[chosen], self._fault[chosen] = _ROUGHEST * torch.rand(count, 1) ** 2, -1

    def break_down(self, chosen: np.ndarray) -> None:
        count = len(chosen)
        self._fault[chosen], self._size[chosen] = torch.randint(len(FAULTS), (count, 1)), torch.rand(count, 1)
        self._legs[chosen] = _CROSSINGS[torch.randint(len(_CROSSINGS), (count,))]
        self._drift[chosen], self._drifted[chosen] = torch.randn(count, 12), 0.0
        self._snagged[chosen] = torch.randint(4, (count, 1)) == torch.arange(12) // 3

    def targets(self, state: State, command: Tensor, sent: Tensor, clock: Tensor, kp: Tensor, kd: Tensor) -> Tensor:
        """Call it once in each period."""
        backup = self._backup
        believed = (command * torch.tensor([1.0, 1.0, 0.0])).lerp(state.base_lin_vel, self._awareness)
        dulled = state._replace(base_lin_vel=believed, terrain_heights=None)
        lagged, goal = torch.cat([believed, state.base_ang_vel], dim=1), torch.cat([command, self._height], dim=1)
        walking = self._vigour * backup.network(backup.observe(dulled, goal, sent, clock, lagged, kp, kd))
        self._jerks = 0.6 * self._jerks + self._roughness * torch.randn_like(self._jerks)
        moving = command.any(1, keepdim=True)
        action = torch.where(moving, walking + self._jerks, 0.0) + self._posture
        lengthened = self._height - torch.where(moving, self._height.clamp(*HEIGHTS), 1.0)
        return self._spoiled(backup.targets(action, kp) + self._trot.straightened(lengthened[:, 0]), state)

    def _spoiled(self, sound: Tensor, state: State) -> Tensor:
        def sized(bounds: tuple[float, float]) -> Tensor:
            return bounds[0] + self._size * (bounds[1] - bounds[0])

        pose = self._backup.default_joint_pos
        self._last_sound = torch.where(self._fault < 0, sound, self._last_sound)
        self._drifted += PERIOD * sized(_DRIFT) * self._drift
        by_leg = (sound - pose).unflatten(1, (4, 3))
        outcomes = {
            "stuck": self._last_sound,
            "noisy": sound + sized(_NOISE) * torch.randn_like(sound),
            "scaled": pose + sized(_SCALE) * (sound - pose),
            "crossed": pose + by_leg.take_along_dim(self._legs[..., None], 1).flatten(1),
            "drifting": sound + self._drifted,
            "limp": state.joint_pos,
            "snagged": sound.where(~self._snagged, pose + sized(_SNAG) * self._drift * _SNAG_SHARES),
        }
        for number, name in enumerate(FAULTS):
            sound = torch.where(self._fault == number, outcomes[name], sound)
        return sound
