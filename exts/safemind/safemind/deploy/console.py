"""The operator's side: keys, typed instructions, the regions file and the status line. It has a thread of its own."""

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
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safemind.common.errors import UserError
from safemind.semantics.language.reader import MAX_LENGTH, read_instruction
from safemind.semantics.region_files import load_regions, to_geojson
from safemind.semantics.regions import Region
from safemind.semantics.surroundings import prepared

HELP = "Hold w s to walk, a d to sidestep, q e to turn. Space: damping. x: sit down. Colon: type an instruction."
_KEYS = {"w": (0.5, 0, 0), "s": (-0.4, 0, 0), "a": (0, 0.3, 0), "d": (0, -0.3, 0), "q": (0, 0, 0.6), "e": (0, 0, -0.6)}
_POLL, _PRINT_PERIOD = 0.05, 5.0


class RegionUpdate(NamedTuple):
    """Indexed, and written out for the log, so that the control thread need do neither."""

    regions: Sequence[Region]
    geojson: dict[str, Any]

    @staticmethod
    def of(regions: Sequence[Region]) -> "RegionUpdate":
        return RegionUpdate(prepared(regions), to_geojson(regions))


class Console:
    """`requests` holds (kind, value): command, stop, finish, instruct or regions. Without a terminal, each line of
    the standard input is an instruction."""

    def __init__(self, regions: Path | None = None, stdin: int | None = None) -> None:
        self.requests: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self.replies: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._stdin, self._regions, self._version = stdin, regions, _version(regions)
        self.has_keys = stdin is not None and os.isatty(stdin)
        self._line: str | None = None if self.has_keys else ""
        self._decoder, self._closing = codecs.getincrementaldecoder("utf-8-sig")("replace"), threading.Event()

    @contextlib.contextmanager
    def running(self, status: Callable[[], str]) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self.has_keys and self._stdin is not None:
                stack.callback(termios.tcsetattr, self._stdin, termios.TCSAFLUSH, termios.tcgetattr(self._stdin))
                tty.setcbreak(self._stdin)
                self.replies.put(HELP)
            thread = threading.Thread(target=self._run, args=[status], name="console", daemon=True)
            thread.start()
            stack.callback(thread.join, 2.0)
            stack.callback(self._closing.set)
            yield

    def _run(self, status: Callable[[], str]) -> None:
        live, printed = sys.stderr.isatty(), time.monotonic()
        wipe = "\r\x1b[K" * live
        try:
            while not self._closing.is_set() or not self.replies.empty():
                self._read_keys()
                self._watch_regions()
                while not self.replies.empty():
                    print(wipe + self.replies.get(), file=sys.stderr, flush=True)
                if live or time.monotonic() - printed > _PRINT_PERIOD:
                    shown, printed = (
                        f"> {self._line}" if self.has_keys and self._line is not None else status(),
                        time.monotonic(),
                    )
                    shown = shown[: shutil.get_terminal_size().columns - 1] if live else shown + "\n"
                    print(wipe + shown, end="", file=sys.stderr, flush=True)
            print(wipe, end="", file=sys.stderr, flush=True)
        finally:
            # A robot must not walk on with its stop key dead.
            self.requests.put(("stop", None))

    def _read_keys(self) -> None:
        if self._stdin is None:
            self._closing.wait(_POLL)
        elif select.select([self._stdin], [], [], _POLL)[0]:
            data = os.read(self._stdin, 4096)
            if not data:
                self._stdin = None
                self.requests.put(("stop", None)) if self.has_keys else self._press("\n")
            for key in self._decoder.decode(data):
                self._press(key)

    def _press(self, key: str) -> None:
        if self._line is None:
            if key.lower() in _KEYS:
                self.requests.put(("command", np.array(_KEYS[key.lower()], float)))
            elif key.lower() in " x":
                self.requests.put(("stop" if key == " " else "finish", None))
            elif key == ":":
                self._line = ""
        elif key in "\r\n\x1b":
            text, self._line = self._line.strip(), None if self.has_keys else ""
            if text and key != "\x1b":
                # Looking typos up is the slow part. It is cached, so the control thread need not do it.
                with contextlib.suppress(UserError):
                    read_instruction(text)
                self.requests.put(("instruct", text))
        else:
            self._line = self._line[:-1] if key in "\b\x7f" else (self._line + key)[: MAX_LENGTH + 2]

    def _watch_regions(self) -> None:
        if self._regions is None or (version := _version(self._regions)) == self._version:
            return
        self._version = version
        try:
            self.requests.put(("regions", RegionUpdate.of(load_regions(self._regions))))
        except UserError as error:
            self.replies.put(f"The regions stay as they were. {error}")


def _version(path: Path | None) -> tuple[int, ...]:
    try:
        found = path.stat() if path else None
    except OSError:
        found = None
    return (found.st_ino, found.st_mtime_ns, found.st_size) if found else ()
