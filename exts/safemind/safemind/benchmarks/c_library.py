"""The exported C library, built as its users build it, and called through ctypes."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from safemind.common.errors import UserError
from safemind.common.state import STATE_LAYOUT
from safemind.export.c.library import export_c
from safemind.runtime import QPStatus, RobotState
from safemind.runtime.bundle import Bundle

_RESULT_BYTES = 1 << 14
"""More than any `safemind_result` takes."""
_SIGNALS = {name: size for name, size in STATE_LAYOUT.items() if name != "foot_contact"}

Prepare = Callable[[RobotState, np.ndarray], Callable[[], None]]
"""From a state and a command to one call of `safemind_step`, with its arguments made ready."""


class _State(ctypes.Structure):
    """`safemind_state`."""

    _fields_ = (
        *((name, ctypes.c_double * size) for name, size in _SIGNALS.items()),
        ("foot_contact", ctypes.c_int * 4),
        ("lin_vel_std", ctypes.c_double),
        ("terrain_heights", ctypes.POINTER(ctypes.c_double)),
        ("joint_torque", ctypes.POINTER(ctypes.c_double)),
        ("motor_temperature", ctypes.POINTER(ctypes.c_double)),
    )


def can_build() -> bool:
    return shutil.which("cmake") is not None


@contextmanager
def c_controller(bundle: Bundle) -> Iterator[Prepare]:
    with tempfile.TemporaryDirectory() as scratch:
        source, build = Path(scratch, "source"), Path(scratch, "build")
        export_c(bundle, source)
        for options in (["-S", source, "-B", build, "-DBUILD_SHARED_LIBS=ON"], ["--build", build]):
            done = subprocess.run(["cmake", *map(str, options)], capture_output=True, text=True, check=False)
            if done.returncode:
                raise UserError(f"The C library did not build: {done.stderr[-500:]}")
        library = ctypes.CDLL(str(next(build.glob("libsafemind.*"))))
        library.safemind_create.restype = ctypes.c_void_p
        shield = ctypes.c_void_p(library.safemind_create(None, None))
        try:
            yield partial(_prepared, library, shield, ctypes.create_string_buffer(_RESULT_BYTES))
        finally:
            library.safemind_destroy(shield)


def _prepared(
    library: ctypes.CDLL, shield: ctypes.c_void_p, result: ctypes.Array, state: RobotState, command: np.ndarray
) -> Callable[[], None]:
    def doubles(values: object) -> ctypes.Array:
        numbers = np.asarray(values, float).tolist()
        return (ctypes.c_double * len(numbers))(*numbers)

    given = _State(**{name: doubles(getattr(state, name)) for name in _SIGNALS})
    given.foot_contact[:] = (np.asarray(state.foot_contact) > 0.5).tolist()
    if np.size(state.terrain_heights) > 1:  # type: ignore[arg-type]
        given.terrain_heights = doubles(state.terrain_heights)
    step, arguments = library.safemind_step, (shield, ctypes.byref(given), doubles(command), result)

    def call() -> None:
        if step(*arguments) == QPStatus.INVALID_INPUT:
            raise UserError("The C library refused a recorded state, so its time would mean nothing.")

    return call
