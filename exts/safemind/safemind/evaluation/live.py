"""A rollout that can be interfered with as it runs. Left alone, it is the same as any other."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from safemind.common.errors import UserError
from safemind.common.rotations import heading, turned
from safemind.evaluation.compliance import brief
from safemind.evaluation.rollout import Rollout
from safemind.runtime.runners import command_filter
from safemind.semantics.command_filter import NO_CEILING
from safemind.sim.faults import PolicyFaults

SHOVE_TIME, FAULT_TIME = 0.3, 2.0


class LiveRollout(Rollout):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._shield, self._obeying, self._shove_ends = self.filter, self._commands, 0.0
        self._first_settings = self.settings

    def tick(self, command: np.ndarray) -> dict[str, np.ndarray]:
        if self.world.time > self._shove_ends:
            self.world.shove[:] = 0
        return super().tick(command)

    def reason(self, result: dict[str, np.ndarray], index: int) -> str:
        """Why the shield is acting on one robot."""
        reasons = self.filter.reason(result, index) if self.filter else "", self.command_reason(index)
        return "; ".join(filter(None, reasons))

    def command_reason(self, index: int) -> str:
        return self._commands[index].reason if self._commands else ""

    def shove(self, per_kg: np.ndarray) -> None:
        """Ahead and to the left [N/kg]."""
        world = self.world
        forces = np.tile(per_kg * world.robot.mass, (len(world.episodes), 1, 1))
        world.shove[:] = turned(forces, heading(world.truth["base_quat_wxyz"]))[:, 0]
        self._shove_ends = world.time + SHOVE_TIME

    def break_policy(self, fault: str) -> None:
        """From the tick after the next, so that a policy which freezes has targets to keep."""
        start, pose = self.world.time + 1 / self.world.scenario.rate_hz, self.bundle.manifest["default_joint_pos"]
        self._faults = PolicyFaults(self.world, np.array(pose), (fault, start, FAULT_TIME))

    def set_limits(self, limits: Mapping[str, float]) -> None:
        """All the changes to those that it started with."""
        self.settings = self._first_settings.with_limits(limits)
        if self._shield:
            self._shield.configure(self.settings)

    def instruct(self, text: str) -> None:
        """The caller reports a refusal."""
        if not self._obeying:
            for episode in self.world.episodes:
                self._obeying.append(command_filter(self.bundle, self.settings))
                brief(self._obeying[-1].surroundings, self.world.scenario, episode)
            self._next_report = self.world.time
        for commands in self._obeying:
            with contextlib.suppress(UserError):
                commands.surroundings.instruct(text)

    def switch_shield(self, on: bool) -> None:
        if on and self._shield and not self.filter:
            self._shield.reset()
            self._next_report = self.world.time
        self.filter, self._commands = (self._shield, self._obeying) if on else (None, [])
        self.goal[:, 3] = NO_CEILING
