"""The operator's terminal. Keys and output each have a thread, so that a stop never waits for the screen."""

import codecs
import contextlib
import os
import queue
import select
import shutil
import sys
import termios
import threading
import time
import tty
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from safemind.command_filter.language.reader import MAX_LENGTH
from safemind.deploy.keys import ESCAPE, KeyReader

HELP = "Hold w s to walk, a d to sidestep, q e to turn. Space: damping. x: sit down. Colon: type an instruction."
_KEYS = {"w": (0.5, 0, 0), "s": (-0.4, 0, 0), "a": (0, 0.3, 0), "d": (0, -0.3, 0), "q": (0, 0, 0.6), "e": (0, 0, -0.6)}
_POLL = 0.05
"""[s]"""
_PRINT_PERIOD = 5.0
"""Of the status line, where the output is not a terminal [s]."""
_PATIENCE = 2.0
"""For the last output [s]."""
_WIPE = "\r\x1b[K"


class Console:
    """`requests` holds (kind, value): command, stop or finish. Without a terminal, each line of the standard input is
    an instruction. Whatever is put in `replies` is shown."""

    def __init__(self, stdin: int | None = None) -> None:
        self.requests: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self.replies: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._stdin, self.has_keys = stdin, stdin is not None and os.isatty(stdin)
        self._line: str | None = None if self.has_keys else ""
        self._decoder, self._closing = codecs.getincrementaldecoder("utf-8-sig")("replace"), threading.Event()
        self._reader = KeyReader()

    @contextlib.contextmanager
    def running(self, status: Callable[[], str], instruct: Callable[[str], None]) -> Iterator[None]:
        """`instruct` must not wait."""
        with contextlib.ExitStack() as stack:
            if self.has_keys and self._stdin is not None:
                stack.enter_context(_single_keys(self._stdin))
                self.replies.put(HELP)
            # A warning would be printed by whichever thread meets it, and that may be the control loop.
            stack.callback(setattr, warnings, "showwarning", warnings.showwarning)
            warnings.showwarning = lambda message, *_, **__: self.replies.put(f"Warning: {message}")
            for name, job, argument in (("keys", self._listen, instruct), ("screen", self._show, status)):
                thread = threading.Thread(target=job, args=[argument], name=name, daemon=True)
                thread.start()
                stack.callback(thread.join, _PATIENCE)
            stack.callback(self._closing.set)
            yield

    def _show(self, status: Callable[[], str]) -> None:
        live, printed, is_last = sys.stderr.isatty(), time.monotonic(), False
        while not is_last:
            is_last, text = self._closing.wait(_POLL), ""
            while not self.replies.empty():
                text += self.replies.get() + "\n"
            if not is_last and (live or time.monotonic() - printed > _PRINT_PERIOD):
                printed, line = time.monotonic(), self._line
                shown = f"> {line}" if self.has_keys and line is not None else status()
                text += shown[: shutil.get_terminal_size().columns - 1] if live else shown + "\n"
            with contextlib.suppress(OSError):
                _write(_WIPE * live + text)

    def _listen(self, instruct: Callable[[str], None]) -> None:
        try:
            while self._stdin is not None and not self._closing.is_set():
                if select.select([self._stdin], [], [], _POLL)[0]:
                    self._read(self._stdin, instruct)
        finally:
            # A robot must not walk on with its stop key dead.
            if self.has_keys:
                self.requests.put(("stop", None))

    def _read(self, stdin: int, instruct: Callable[[str], None]) -> None:
        data = os.read(stdin, 4096)
        self._stdin = stdin if data else None
        text = self._decoder.decode(data)
        for key in self._reader.keys(text) if self.has_keys else text if data else "\n":
            if self._line is None:
                self._press(key)
            elif typed := self._type(self._line, key):
                instruct(typed)
        if not self.has_keys:
            # A pipe can be filled without end.
            self._closing.wait(_POLL)

    def _press(self, key: str) -> None:
        if key.lower() in _KEYS:
            self.requests.put(("command", np.array(_KEYS[key.lower()], float)))
        elif key in " xX":
            self.requests.put(("stop" if key == " " else "finish", None))
        elif key == ":":
            self._line = ""

    def _type(self, line: str, key: str) -> str:
        """The instruction, if this key completes one."""
        if key in ("\r", "\n", ESCAPE):
            self._line = None if self.has_keys else ""
            return "" if key == ESCAPE else line.strip()
        self._line = line[:-1] if key in "\b\x7f" else (line + key)[: MAX_LENGTH + 2]
        return ""


@contextlib.contextmanager
def _single_keys(terminal: int) -> Iterator[None]:
    """With no echo, and no Ctrl-S. Neither end waits for the terminal to read its output."""
    before = termios.tcgetattr(terminal)
    termios.tcflush(terminal, termios.TCIFLUSH)
    tty.setcbreak(terminal, termios.TCSANOW)
    input_flags, *others = termios.tcgetattr(terminal)
    termios.tcsetattr(terminal, termios.TCSANOW, [input_flags & ~termios.IXON, *others])
    try:
        yield
    finally:
        with contextlib.suppress(termios.error):
            termios.tcflush(terminal, termios.TCIFLUSH)
            termios.tcsetattr(terminal, termios.TCSANOW, before)


def _write(text: str) -> None:
    """Past the stream's buffer, whose lock a blocked thread would hold against everyone else."""
    try:
        output, data = sys.stderr.fileno(), text.encode(sys.stderr.encoding, "replace")
    except (AttributeError, ValueError):
        sys.stderr.write(text)
        return
    while data:
        data = data[os.write(output, data) :]
