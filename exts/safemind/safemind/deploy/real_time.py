"""What keeps the control loop on time."""

import contextlib
import gc
import os
import sys
import threading
import time
from collections.abc import Iterator

_SWITCH_INTERVAL = 2e-4
"""Python's default would let the log's thread hold the control thread up for a whole tick [s]."""
_PRIORITY = 10
_NAP = 1e-4
_WAKE_LATENCY = "/dev/cpu_dma_latency"


def wait_until(due: float) -> None:
    """In naps so short that the processor stays awake. Waking from a long sleep can take a whole tick."""
    while (left := due - time.monotonic()) > 0:
        time.sleep(min(left, _NAP))


@contextlib.contextmanager
def short_pauses() -> Iterator[None]:
    """Of the interpreter's own."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)


@contextlib.contextmanager
def no_idle_states() -> Iterator[None]:
    """Linux keeps idle cores polling for as long as this request is open. Without the right to ask, they may sleep."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            request = os.open(_WAKE_LATENCY, os.O_WRONLY)
            stack.callback(os.close, request)
            os.write(request, bytes(4))
        yield


@contextlib.contextmanager
def priority(most_urgent: threading.Thread) -> Iterator[bool]:
    """Real-time scheduling, if it is allowed. Every thread gets it, since any may hold the interpreter's lock."""
    raised = []
    with contextlib.suppress(OSError, AttributeError):
        for thread in threading.enumerate():
            level = os.sched_param(_PRIORITY + (thread is most_urgent))
            os.sched_setscheduler(thread.native_id or 0, os.SCHED_RR, level)
            raised.append(thread)
    try:
        yield bool(raised)
    finally:
        for thread in filter(threading.Thread.is_alive, raised):
            with contextlib.suppress(OSError):
                os.sched_setscheduler(thread.native_id or 0, os.SCHED_OTHER, os.sched_param(0))
