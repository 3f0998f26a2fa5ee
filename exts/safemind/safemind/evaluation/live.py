"""A rollout that can be interfered with as it runs. Left alone, it is the same as any other."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from safemind.common.errors import UserError
from safemind.common.rotations import heading, turned
from safemind.evaluation.rollout import Rollout
from safemind.runtime.policy_runner import PolicyRunner
from safemind.sim.faults import PolicyFaults
from safemind.walking.observed_limits import limits_input

PUSH_TIME, FAULT_TIME = 0.3, 2.0


class LiveRollout(Rollout):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._filter, self._commands, self._push_ends = self.loop.filter, self.loop.commands, 0.0
        self._first_settings = self.settings

    def tick(self, command: np.ndarray) -> dict[str, np.ndarray]:
        if self.world.time > self._push_ends:
            self.world.extra_push[:] = 0
        return super().tick(command)

    def push(self, per_kg: np.ndarray) -> None:
        """Ahead and to the left [N/kg]."""
        world = self.world
        forces = np.tile(per_kg * world.robot.mass, (len(world.episodes), 1, 1))
        world.extra_push[:] = turned(forces, heading(world.truth["base_quat_wxyz"]))[:, 0]
        self._push_ends = world.time + PUSH_TIME

    def break_policy(self, fault: str) -> None:
        """From the tick after the next, so that a policy which freezes has targets to keep."""
        start, pose = self.world.time + 1 / self.world.scenario.rate_hz, self.bundle.manifest["default_joint_pos"]
        self._faults = PolicyFaults(self.world, np.array(pose), (fault, start, FAULT_TIME))

    def set_limits(self, limits: Mapping[str, float]) -> None:
        """All the changes to those that it started with."""
        self.settings = self._first_settings.with_stored_limits(limits, warn=False)
        if isinstance(self.policy, PolicyRunner):
            self.policy.limits[:] = limits_input(self.settings)
        if self._filter:
            self._filter.configure(self.settings)

    def instruct(self, text: str) -> None:
        """The caller reports a refusal."""
        for commands in self._commands:
            with contextlib.suppress(UserError):
                commands.surroundings.instruct(text)

    def switch_shield(self, on: bool) -> None:
        was_on = self.loop.filter is not None
        self.loop.filter, self.loop.commands = (self._filter, self._commands) if on else (None, [])
        if on and not was_on:
            self.loop.reset()
