"""The control loop on tensors, for training. It does as `runtime.loop.ControlLoop`, but needs no input checks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.common.errors import UserError
from safemind.common.linalg import between
from safemind.control.compiled import CompiledShield
from safemind.control.shield import ShieldOutput, TorchShield
from safemind.model import State
from safemind.projection.safety_filter import FilterMemory
from safemind.settings import COMMAND_RATES, NO_CEILING, Parameters, Settings


class Tick(NamedTuple):
    """One call of the shield."""

    phase: int
    """Its place in the policy's step."""
    state: State
    memory: Tensor
    """The filter's, before the call. It is overwritten afterwards, like the next."""
    settings: Tensor
    """A row for each robot."""
    output: ShieldOutput


class TorchController:
    """Call `filter_command` at the policy's rate, and `filter_targets` at the filter's. Each robot is a row."""

    def __init__(self, shield: TorchShield, settings: Settings, robots: int, compiled: bool = True) -> None:
        self.shield, self.compiled = shield, CompiledShield(shield, compiled)
        self.memory = shield.initial_memory(robots)
        self.settings = self.memory.new_zeros(robots, len(self._vector(settings)))
        self.enforced = self.memory.new_zeros(robots, len(shield.filter.barriers.names))
        self.configure(settings)
        self.observer: Callable[[Tick], None] | None = None
        self._goal, self._phase = self.memory.new_tensor([*[torch.nan] * 3, NO_CEILING]).repeat(robots, 1), 0
        self._past = shield.memory_layout.unpack(self.memory)
        self.filter_memory: FilterMemory = shield.filter.memory_layout.unpack(self._past.filter)
        """Views of `memory`."""

    def configure(self, settings: Settings, robots: slice = slice(None)) -> None:
        if len(self.settings[robots]) < len(self.settings) and not self.compiled.fused:
            raise UserError("Robots can have different settings only in a shield that compiles.")
        self.settings[robots] = self.memory.new_tensor(self._vector(settings))
        self.enforced[robots] = self.memory.new_tensor(settings.enforced(self.shield.filter.barriers.names))

    def _vector(self, settings: Settings) -> np.ndarray:
        return settings.for_barriers(self.shield.filter.barriers.own_limits).vector()

    def reset(self, robots: Tensor | slice) -> None:
        self.memory[robots] = 0.0

    @property
    def joint_offsets(self) -> Tensor:
        """What the shield will add to the next targets, (B, 12). The policy is shown its joints less this."""
        return self.filter_memory.posture.posture_offsets + self._past.foothold.leg_offsets

    def filter_command(self, command: Tensor | None) -> Tensor:
        """What the reference governor makes of a (B, 3) velocity command. It is NaN for a task that has none."""
        if command is not None:
            governor, last = self.filter_memory.governor, self._goal[:, :3].nan_to_num()
            elapsed = max(self._phase, 1) * Parameters.unpack(self.settings).dt
            step = elapsed * command.new_tensor(COMMAND_RATES) / governor.command_lag
            self._goal[:, :3] = between(command * (1 - governor.slowing), last - step, last + step)
        self._phase = 0
        return self._goal[:, :3]

    @torch.no_grad()
    def filter_targets(self, state: State, targets: Tensor) -> ShieldOutput:
        output = self.compiled(state, self._goal, targets, self.memory, self.settings, self.enforced)
        if self.observer:
            self.observer(Tick(self._phase, state, self._past.filter, self.settings, output))
        self.memory.copy_(output.memory)
        self._phase += 1
        return output
