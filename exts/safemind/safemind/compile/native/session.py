"""Compiles a graph once for each machine, and calls it as one would an onnxruntime session."""

import ctypes
import functools
import hashlib
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from safemind.common.errors import UserError
from safemind.common.files import atomic_file, cache_directory, write_text

STAGES = {
    "model": "",
    "uncertainty": "/features/",
    "qp": "/kappa_network.2/",
    "adaptation": "/actuators/|/drives/|/features_1/",
}
"""The filter's parts in order. Each begins at the first later node whose name its pattern is found in."""
# Without contraction, results do not depend on whether the processor fuses multiplies and adds.
_FLAGS = ["-O2", "-ftree-vectorize", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC"]


class Uncompilable(UserError):
    """The graph has an operator that the translator does not know."""


class NativeSession:
    def __init__(self, graph: bytes) -> None:
        library = _built(graph)
        self._inputs, self._outputs, _ = json.loads(library.with_suffix(".json").read_text())
        self._function, self._lock = _loaded(library)
        self._robots, self._seconds = -1, np.zeros(len(STAGES))

    def _allocate(self, robots: int) -> None:
        """Arrays that stay in place: finding one's address takes longer than copying it."""
        self._given, self._results = (
            {name: np.empty((robots, *shape[1:]) if batched else shape, dtype) for name, dtype, shape, batched in ports}
            for ports in (self._inputs, self._outputs)
        )
        addresses = [array.ctypes.data for array in (*self._given.values(), *self._results.values(), self._seconds)]
        self._robots, self._addresses = robots, (ctypes.c_void_p * len(addresses))(*addresses)

    def get_inputs(self) -> list[SimpleNamespace]:
        return [SimpleNamespace(name=port[0]) for port in self._inputs]

    def get_outputs(self) -> list[SimpleNamespace]:
        return [SimpleNamespace(name=port[0]) for port in self._outputs]

    @property
    def stage_seconds(self) -> dict[str, float]:
        return dict(zip(STAGES, self._seconds.tolist(), strict=True))

    def run(self, names: list[str], inputs: dict[str, np.ndarray]) -> list[np.ndarray]:
        robots = len(inputs[self._inputs[0][0]])
        with self._lock:
            if robots != self._robots:
                self._allocate(robots)
            for name, array in self._given.items():
                if inputs[name].shape != array.shape:
                    raise UserError(f"{name} has shape {inputs[name].shape}, which the graph does not take.")
                array[...] = inputs[name]
            self._function(robots, self._addresses)
            return [self._results[name].copy() for name in names]


@functools.cache
def _loaded(library: Path) -> tuple[Any, Any]:
    """Its arrays are static, so one thread at a time may run it."""
    return ctypes.CDLL(str(library)).run, threading.Lock()


@functools.cache
def _toolchain() -> bytes:
    """All that a compiled library depends on but its graph."""
    processor = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines() if sys.platform == "linux" else []
    features = [line for line in processor if line.startswith(("flags", "Features"))]
    code = [path.read_bytes() for path in sorted(Path(__file__).parent.iterdir()) if path.suffix in (".py", ".h")]
    return repr((platform.machine(), features, code)).encode()


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


def has_compiler() -> bool:
    return shutil.which(_compiler()[0]) is not None


def _checksum(library: Path) -> str:
    return hashlib.sha256(library.read_bytes()).hexdigest()


def _is_whole(library: Path) -> bool:
    """Loading one that a full disk or a power cut has truncated would kill the process."""
    try:
        return json.loads(library.with_suffix(".json").read_bytes())[-1] == _checksum(library)
    except (OSError, ValueError, LookupError):
        return False


def _built(graph: bytes) -> Path:
    library = cache_directory() / "native" / f"{hashlib.sha256(graph + _toolchain()).hexdigest()[:32]}.so"
    if _is_whole(library):
        return library
    compiler = _compiler()
    if not has_compiler():
        raise UserError(f"Compiling needs a C compiler, and there is no {compiler[0]}. Install gcc, or set CC.")
    from safemind.compile.native.library import library_source

    print("Compiling a graph for this computer, once.", file=sys.stderr, flush=True)
    try:
        source, *ports = library_source(graph, list(STAGES.values())[1:])
    except NotImplementedError as error:
        raise Uncompilable(f"The operator {error} cannot be compiled. Use --no-compile.") from error
    # Most loops are of about twelve elements, which wider vectors would not fit.
    tuning = ["-march=native", "-mprefer-vector-width=256"] if platform.machine() == "x86_64" else []
    with atomic_file(library) as scratch:
        command = [*compiler, *_FLAGS, *tuning, "-x", "c", "-", "-o", str(scratch), "-lm"]
        done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
        if done.returncode:
            raise UserError(f"{compiler[0]} failed, so mend it or use --no-compile: {done.stderr[-500:]}")
        write_text(library.with_suffix(".json"), json.dumps([*ports, _checksum(scratch)]))
    return library
