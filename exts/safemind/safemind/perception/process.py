"""A detector and its tracker in a process of their own, where they never hold the control loop's interpreter."""

import os
import subprocess
import sys
import warnings
from collections.abc import Iterable
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from safemind.command_filter.regions import Region
from safemind.common.errors import UserError
from safemind.perception.detector import Detector
from safemind.perception.frame import CameraFrame
from safemind.perception.tracking import Tracker

_NICENESS = 10


class DetectorProcess:
    """Call `regions` from your camera's thread, and give the result to `set_regions` with the picture's age."""

    def __init__(self, model: str | Path | None = None) -> None:
        """It returns once the model is loaded."""
        self._pipe, far = Pipe()
        self.blind_to = ""
        """In words, which of the last `things` the model cannot find. Or nothing."""
        with far:
            command = [sys.executable, "-c", f"from {__name__} import serve; serve({far.fileno()})"]
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=[far.fileno()], start_new_session=True
            )
        try:
            self._ask(model)
        except BaseException:
            self.close()
            raise

    def regions(
        self,
        rgb: ArrayLike,
        depth: ArrayLike,
        intrinsics: ArrayLike,
        camera_pose: ArrayLike,
        time: float,
        things: Iterable[str] = (),
    ) -> list[Region]:
        """As `Detector.regions`, but tracked. `time` is the picture's, on any one clock [s]. It looks for `things`."""
        regions, self.blind_to = self._ask((rgb, depth, intrinsics, camera_pose, time, [*things]))
        return regions

    def close(self) -> None:
        self._process.kill()
        self._process.wait()

    def _ask(self, request: Any) -> Any:
        try:
            self._pipe.send(request)
            reply = self._pipe.recv()
        except (EOFError, OSError) as error:
            raise UserError(f"The detector's process has ended, with status {self._process.wait()}.") from error
        if isinstance(reply, UserError):
            raise reply
        return reply


def serve(descriptor: int) -> None:
    """It ends when its parent does. It leaves a core to the control loop, and gives way to it on the others."""
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    os.nice(_NICENESS)
    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, len(os.sched_getaffinity(0)) - 1)))
    warnings.filterwarnings("ignore", module=__name__)
    pipe, detector, tracker = Connection(descriptor), None, Tracker()
    while True:
        try:
            request = pipe.recv()
            if detector is None:
                detector = Detector.load(request)
                pipe.send(None)
                continue
            *picture, time, things = request
            frame = CameraFrame.checked(*picture)
            detector.look_for(things)
            pipe.send(
                (tracker.update([region for _, region in detector.find(frame)], time, frame), detector.blind_to())
            )
        except UserError as error:
            pipe.send(UserError(str(error)))
        except (EOFError, OSError):
            return
