"""Instructions and regions, prepared on a thread of their own. The control loop only swaps the result in."""

import contextlib
import copy
import functools
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from safemind.command_filter.region_files import load_regions, to_geojson
from safemind.command_filter.regions import Region
from safemind.command_filter.surroundings import Knowledge, Surroundings
from safemind.common.errors import UserError
from safemind.deploy.maps.files import load_map

Regions = Sequence[Region] | Callable[[], Sequence[Region]]
Note = tuple[str, dict[str, Any]]
"""A topic of the log, and its message."""
IN_USE = "Every map and camera is in use."
_POLL = 0.05
"""[s]"""
_MOST_WAITING = 256
"""Instructions."""


class _Prepared(NamedTuple):
    topic: str
    message: dict[str, Any]
    known: Knowledge | None = None
    asked_at: float = 0.0
    """On the monotonic clock."""


class Updates:
    """`instruct`, `set_regions` and `report_map` never wait, and are safe from any thread."""

    def __init__(self, surroundings: Surroundings, say: Callable[[str], None]) -> None:
        self._surroundings, self._draft, self._say = surroundings, copy.copy(surroundings), say
        self._instructions: deque[str] = deque()
        self._regions: dict[bool, tuple[Regions, float]] = {}
        """The newest that wait, by whether they are mapped."""
        self._prepared: queue.SimpleQueue[_Prepared] = queue.SimpleQueue()
        self._retired: deque[Knowledge] = deque()
        """Freeing a large scene takes time too, so that is left to this thread."""
        self._file: tuple[Path, bool] | None = None
        self._version: tuple[int, ...] = ()
        self._closing, self._wake = threading.Event(), threading.Event()
        self.map_trouble = ""

    def instruct(self, text: str) -> None:
        if len(self._instructions) < _MOST_WAITING:
            self._instructions.append(text)
            self._wake.set()
        else:
            self._prepared.put(_Prepared("/error", {"text": f"over {_MOST_WAITING} instructions are waiting"}))

    def set_regions(self, regions: Regions, mapped: bool, age: float = 0.0) -> None:
        """A function is called on this object's thread, and may raise `UserError`."""
        self._regions[mapped] = regions, time.monotonic() - age
        self._wake.set()

    @property
    def named_things(self) -> list[str]:
        return self._draft.named_things

    def report_map(self, trouble: str) -> None:
        """What is wrong with a map or the camera, or nothing."""
        self.map_trouble = trouble
        self._say(trouble or IN_USE)
        self._prepared.put(_Prepared("/map", {"trouble": trouble}))

    def begin(self, file: Path | None, mapped: bool, instructions: Sequence[str]) -> None:
        """Before the robot is armed, on the caller's thread, so a mistake raises. The file is watched from now on."""
        self._file, self._version = (file, mapped) if file else None, _version(file)
        self._prepare_regions(load_regions(file) if file else [], mapped, time.monotonic())
        for text in instructions:
            self._prepare_instruction(text)

    def apply(self) -> Iterator[Note]:
        """For the control loop, between two ticks. It raises if an update has been lost."""
        while not self._prepared.empty():
            topic, message, known, asked_at = self._prepared.get()
            if topic == "/error":
                raise RuntimeError(message["text"])
            if known is not None:
                mapped = message.get("mapped")
                age = time.monotonic() - asked_at if mapped is False else 0.0
                self._retired.append(self._surroundings.known)
                self._surroundings.adopt(known, mapped, age)
                message = message if mapped is None else message | {"age": age}
            yield topic, message

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        threading.Thread(target=self._run, name="updates", daemon=True).start()
        try:
            yield
        finally:
            self._closing.set()

    def _run(self) -> None:
        try:
            while not self._closing.is_set():
                self._wake.wait(_POLL)
                self._wake.clear()
                while len(self._retired) > 1:
                    self._retired.popleft()
                self._watch_file()
                self._prepare_waiting()
        except Exception as error:
            self._prepared.put(_Prepared("/error", {"text": f"{type(error).__name__}: {error}"}))

    def _watch_file(self) -> None:
        if self._file and (version := _version(self._file[0])) != self._version:
            self._version, (path, mapped) = version, self._file
            # Perception cannot wait for a process to start.
            self.set_regions(functools.partial(load_map if mapped else load_regions, path), mapped)

    def _prepare_waiting(self) -> None:
        for mapped in list(self._regions):
            regions, asked_at = self._regions.pop(mapped)
            try:
                self._prepare_regions(regions() if callable(regions) else regions, mapped, asked_at)
            except UserError as error:
                self._say(f"The regions stay as they were. {error}")
        while self._instructions:
            try:
                self._say(self._prepare_instruction(self._instructions.popleft()))
            except UserError as error:
                self._say(str(error))

    def _prepare_regions(self, regions: Sequence[Region], mapped: bool, asked_at: float) -> None:
        self._draft.set_regions(regions, mapped=mapped)
        message = {"regions": to_geojson(regions), "mapped": mapped}
        self._prepared.put(_Prepared("/regions", message, self._draft.known, asked_at))

    def _prepare_instruction(self, text: str) -> str:
        reply = self._draft.instruct(text)
        self._prepared.put(_Prepared("/instruction", {"text": text, "understood": reply}, self._draft.known))
        return reply


def _version(path: Path | None) -> tuple[int, ...]:
    try:
        found = path.stat() if path else None
    except OSError:
        found = None
    return (found.st_ino, found.st_mtime_ns, found.st_size) if found else ()
