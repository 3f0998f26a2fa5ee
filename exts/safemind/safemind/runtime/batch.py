"""The control tick, for a batch of robots and on plain arrays."""

import numpy as np

from safemind.errors import BundleError, UserError
from safemind.runtime.bundle import FILTER_FILE, FILTER_OUTPUTS, POLICY_FILE, Bundle
from safemind.settings import Settings


class BatchController:
    """Runs the policy at its own rate, and the filter at every call unless `shielded` is false."""

    def __init__(self, bundle: Bundle, batch: int, shielded: bool = True, settings: Settings | None = None) -> None:
        manifest, settings = bundle.manifest, settings or bundle.settings
        if shielded and not manifest["filter"]:
            raise BundleError("This policy was trained without the safety filter, and its bundle holds none.")
        ticks = settings.rate_hz / manifest["policy"]["rate_hz"]
        if abs(ticks - round(ticks)) > 1e-6 or round(ticks) < 1:
            raise UserError(
                f"The rate must be a multiple of the policy's {manifest['policy']['rate_hz']:g} Hz, "
                f"not {settings.rate_hz:g} Hz."
            )
        self._ticks_per_action, self._settings = round(ticks), settings.vector()
        self._policy = bundle.session(POLICY_FILE)
        self._filter = bundle.session(FILTER_FILE) if shielded else None
        self._tick = 0
        self.wanted = np.zeros((batch, 12), np.float32)
        """The policy's latest targets."""
        self.policy_memory = np.zeros((batch, sum(manifest["policy"]["memory"].values())), np.float32)
        self.filter_memory = np.zeros(
            (batch, sum(manifest["filter"]["memory"].values()) if shielded else 0), np.float32
        )

    @property
    def policy_is_due(self) -> bool:
        return self._tick % self._ticks_per_action == 0

    def reset(self) -> None:
        self._tick = 0
        self.policy_memory, self.filter_memory = np.zeros_like(self.policy_memory), np.zeros_like(self.filter_memory)

    def step(self, state: np.ndarray, command: np.ndarray) -> dict[str, np.ndarray]:
        """From float32 (B, 38) and (B, 3) to the fields of `FilterOutput`, or to the targets alone if unshielded."""
        if self.policy_is_due:
            inputs = {"state": state, "command": command, "memory": self.policy_memory}
            self.wanted, self.policy_memory = self._policy.run(None, inputs)
        self._tick += 1
        if self._filter is None:
            return {"targets": self.wanted}
        inputs = {"state": state, "targets": self.wanted, "memory": self.filter_memory, "settings": self._settings}
        result = dict(zip(FILTER_OUTPUTS.values(), self._filter.run(list(FILTER_OUTPUTS), inputs), strict=True))
        self.filter_memory = result.pop("memory")
        return result
