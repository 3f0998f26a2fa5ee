"""The one way out to the actuators. If the control loop stops feeding it, it sends damping by itself."""

import contextlib
import threading
import time

from safemind.deploy.links.link import Link, MotorCommand
from safemind.deploy.monitors.faults import STALE_AFTER

_PERIOD = 0.005


class Watchdog:
    """Its thread runs while inference does, because onnxruntime and compiled graphs release the interpreter's lock."""

    def __init__(self, link: Link, damping: MotorCommand, patience: float = STALE_AFTER) -> None:
        self._link, self._damping, self._patience = link, damping, patience
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._fed: float | None = None
        self.bitten = False
        """Once it has, nothing but damping passes."""
        self.thread = threading.Thread(target=self._watch, name="watchdog", daemon=True)
        if link.real_time:
            self.thread.start()

    def send(self, motor_command: MotorCommand) -> None:
        with self._lock:
            self._link.send(self._damping if self.bitten else motor_command)
            self._fed = time.monotonic() if motor_command is not self._damping else None

    def _watch(self) -> None:
        while not self._closing.wait(_PERIOD):
            with self._lock, contextlib.suppress(OSError):
                self.bitten |= self._fed is not None and time.monotonic() - self._fed > self._patience
                if self.bitten:
                    self._link.send(self._damping)

    def close(self) -> None:
        self._closing.set()
        if self.thread.is_alive():
            self.thread.join()
