"""What Unitree's robots have in common: the CRC, the order of the legs, and the remote."""

import struct
import zlib

import numpy as np

LOW_LEVEL = 0xFF
NO_POSITION = 2.146e9
NO_VELOCITY = 16000.0
LEGS = np.array([1, 0, 3, 2])
"""The wire has the right leg of each pair first. This swaps them, in either direction."""
JOINTS = (3 * LEGS[:, None] + np.arange(3)).ravel()

REMOTE = struct.Struct("<2xH2f8xf16x")
"""The buttons; the left stick's x, the right stick's x and the left stick's y."""
STOP_BUTTONS = 1 << 4 | 1 << 5 | 1 << 9
"""R2, L2 and B."""
_STICK_SCALE = np.array([1.0, -0.6, -1.0])
"""The command at the end of each stick's travel [m/s, m/s, rad/s]."""
_DEAD_ZONE = 0.1
_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def crc(data: bytes) -> int:
    """Over whole little-endian words, top bit first. zlib's is the same polynomial with every bit reversed."""
    words = np.frombuffer(data, "<u4", len(data) // 4).byteswap().tobytes()
    return struct.unpack(
        ">I", struct.pack("<I", zlib.crc32(words.translate(_REVERSED)) ^ 0xFFFFFFFF).translate(_REVERSED)
    )[0]


def stop_is_pressed(remote: bytes) -> bool:
    return bool(REMOTE.unpack(remote)[0] & STOP_BUTTONS)


def decode_sticks(remote: bytes) -> np.ndarray:
    _, left_x, right_x, left_y = REMOTE.unpack(remote)
    return _STICK_SCALE * [min(max(s, -1.0), 1.0) if abs(s) > _DEAD_ZONE else 0.0 for s in (left_y, left_x, right_x)]


def encode_remote(command: np.ndarray | None, stop: bool) -> bytes:
    left_y, left_x, right_x = np.zeros(3) if command is None else command / _STICK_SCALE
    return REMOTE.pack(STOP_BUTTONS * stop, left_x, right_x, left_y)
