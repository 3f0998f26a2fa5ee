"""A second thread, for work whose result the next physics step does not need."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch


class BesidePhysics:
    """The work ends before the scene is next updated, so rewards, resets and observations never meet it half done."""

    def __init__(self, scene: Any) -> None:
        self._thread = ThreadPoolExecutor(1, "shield")
        self._work: Future[object] | None = None
        update = scene.update

        # Isaac Lab calls no action term after a physics step.
        def finish_and_update(dt: float) -> None:
            self.finish()
            update(dt)

        scene.update = finish_and_update

    def start(self, work: Callable[[], object]) -> None:
        # Both modes belong to a thread.
        self._work = self._thread.submit(torch.inference_mode(torch.is_inference_mode_enabled())(torch.no_grad()(work)))

    def finish(self) -> None:
        """Raises what the work did."""
        work, self._work = self._work, None
        if work:
            work.result()
