"""A bundle's policy with its memory, scheduled at its own rate within a faster loop."""

import numpy as np

from safemind.common.errors import UserError
from safemind.runtime.bundle import Bundle
from safemind.settings import Settings
from safemind.walking.observed_limits import TEMPERATURES, limits_input


def refuse_supplied(bundle: Bundle) -> None:
    if bundle.supplied:
        raise UserError(
            f"This policy observes {', '.join(bundle.supplied)}, which SafeMind cannot compute. So it runs only in "
            "your own loop, which gives that as `inputs` to Controller.step."
        )


class PolicyRunner:
    """Called at `rate_hz`, it runs the policy on the tick that is nearest to each of the policy's own steps.

    So at 200 Hz, a 60 Hz policy acts after 3, 4 and 3 ticks in turn, and never drifts.
    """

    def __init__(
        self, bundle: Bundle, batch: int, rate_hz: float, is_supplied: bool = False, settings: Settings | None = None
    ) -> None:
        """With `is_supplied`, the caller keeps `supplied` up to date. `settings` are the bundle's by default."""
        if not is_supplied:
            refuse_supplied(bundle)
        self.supplied = {name: np.full((batch, size), np.nan, np.float32) for name, size in bundle.supplied.items()}
        self._act, described = bundle.policy(), bundle.manifest["policy"]
        self.limits = np.tile(limits_input(settings or bundle.settings), (batch, 1))
        self._observes_limits = bool(described.get("limits"))
        if rate_hz < described["rate_hz"]:
            raise UserError(f"The rate must be at least the policy's {described['rate_hz']:g} Hz, not {rate_hz:g} Hz.")
        self._ticks_per_action, self._ticks_to_action = rate_hz / described["rate_hz"], 0.0
        self.memory = np.zeros((batch, sum(described["memory"].values())), np.float32)
        self.targets = np.zeros((batch, 12), np.float32)

    @property
    def is_due(self) -> bool:
        return self._ticks_to_action < 0.5

    @property
    def other_inputs(self) -> list[np.ndarray]:
        """Those that follow the memory."""
        return [*self.supplied.values(), *[self.limits] * self._observes_limits]

    def reset(self) -> None:
        self._ticks_to_action, self.memory = 0.0, np.zeros_like(self.memory)

    def step(self, state: np.ndarray, command: np.ndarray, temperature: np.ndarray | float = 0.0) -> np.ndarray:
        """The latest targets. They are NaN if the inputs were not finite."""
        if self.is_due:
            self.limits[:, TEMPERATURES] = temperature
            self.targets, self.memory = self._act(state, command, self.memory, *self.other_inputs)
            self._ticks_to_action += self._ticks_per_action
        self._ticks_to_action -= 1
        return self.targets
