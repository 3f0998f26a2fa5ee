"""A progress line with the time left. It redraws on a terminal, and prints now and then into a log."""

import shutil
import sys
import time
from collections import deque
from datetime import timedelta

_LOG_PERIOD = 20.0


class Progress:
    def __init__(self, title: str, total: int, done: int = 0) -> None:
        self._title, self._total, self._done = title, total, done
        self._start, self._printed = time.monotonic(), -_LOG_PERIOD
        self._recent = deque([(0.0, done)], maxlen=50)
        self._terminal = sys.stderr.isatty()

    def advance(self, detail: str = "", count: int = 1) -> None:
        self._done += count
        elapsed = time.monotonic() - self._start
        # The recent pace, because the first steps also compile kernels.
        then, done_then = self._recent[len(self._recent) // 4]
        self._recent.append((elapsed, self._done))
        left = timedelta(seconds=round((elapsed - then) / (self._done - done_then) * (self._total - self._done)))
        line = f"{self._title} {self._done}/{self._total}  {left} left  {detail}".rstrip()
        if self._terminal:
            print(f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}", end="", file=sys.stderr, flush=True)
        elif elapsed - self._printed >= _LOG_PERIOD or self._done == self._total:
            print(line, file=sys.stderr, flush=True)
            self._printed = elapsed

    def close(self) -> None:
        if self._terminal:
            print(file=sys.stderr)
