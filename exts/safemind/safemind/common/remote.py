"""An object in a process of its own, whose work never holds the control loop's interpreter."""

import os
import subprocess
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any

from safemind.common.errors import UserError

_NICENESS = 19


class Remote:
    """One thread calls it. The process ends when this one does."""

    def __init__(self, name: str, make: Callable[..., object], *arguments: Any) -> None:
        """It returns once the object is made. `name` is for a message."""
        self._name, (self._pipe, far) = name, Pipe()
        with far:
            command = [sys.executable, "-c", f"from {__name__} import serve; serve({far.fileno()})"]
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=[far.fileno()], start_new_session=True
            )
        try:
            self.call(make, *arguments)
        except BaseException:
            self.close()
            raise

    def call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """`method` is one of the object's class. Its `UserError`s are raised here."""
        try:
            self._pipe.send((method, arguments))
            reply = self._pipe.recv()
        except (EOFError, OSError) as error:
            raise UserError(f"The {self._name}'s process has ended, with status {self._process.wait()}.") from error
        if isinstance(reply, UserError):
            raise reply
        return reply

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


def serve(descriptor: int) -> None:
    """It leaves the first core to the control loop, and gives way on the others."""
    first, *others = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, others or [first])
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    os.nice(_NICENESS)
    pipe, made = Connection(descriptor), None
    while True:
        try:
            method, arguments = pipe.recv()
            if made is None:
                made = method(*arguments)
                pipe.send(None)
            else:
                pipe.send(method(made, *arguments))
        except UserError as error:
            pipe.send(UserError(str(error)))
        except (EOFError, ConnectionError):
            return
