"""The A1's low-level datagrams, as version 3.2 of Unitree's SDK packs them. No robot has checked this."""

import struct
import zlib

import numpy as np

from safemind.deploy.link import Drive, Reading

_HEAD = [("level", "u1"), ("unused", "V9")]
_MOTOR_COMMAND = [
    ("mode", "u1"),
    ("q", "<f4"),
    ("dq", "<f4"),
    ("tau", "<i2"),
    ("kp", "<i2"),
    ("kd", "<i2"),
    ("_", "V12"),
]
_MOTOR_STATE = [
    *[("mode", "u1"), ("q", "<f4"), ("dq", "<f4"), ("ddq", "<i2"), ("tau", "<i2")],
    *[("raw", "V10"), ("temperature", "i1"), ("_", "V8")],
]
_REMOTE = [
    ("head", "V2"),
    ("buttons", "<u2"),
    *[(name, "<f4") for name in ("lx", "rx", "ry", "l2", "ly")],
    ("_", "V16"),
]
COMMAND = np.dtype([*_HEAD, ("motors", _MOTOR_COMMAND, 20), ("_", "V56"), ("crc", "<u4")])
STATE = np.dtype(
    [
        *_HEAD,
        *[("quat", "<f4", 4), ("gyro", "<f4", 3), ("accel", "<f4", 3), ("rpy", "<f4", 3), ("temperature", "i1")],
        *[("motors", _MOTOR_STATE, 20), ("foot_force", "<i2", 4), ("estimate", "V8"), ("tick", "<u4")],
        *[("remote", _REMOTE), ("_", "V4"), ("crc", "<u4")],
    ]
)
_STATE_NUMBERS = struct.Struct("<10x10f13x" + 12 * "x2f2xh10xb8x" + "256x4h16x2f8xf")
"""The parts of `STATE` that a `Reading` needs. This reads them several times faster than numpy."""
_TICK_AND_BUTTONS = struct.Struct("<I2xH")
LOW_LEVEL, SERVO = 0xFF, 0x0A
NO_POSITION, NO_VELOCITY = 2.146e9, 16000.0
STOP_BUTTONS = 1 << 4 | 1 << 5 | 1 << 9
"""R2, L2 and B."""
_LEGS = np.array([1, 0, 3, 2])
"""The wire has the right leg of each pair first."""
_JOINTS = (3 * _LEGS[:, None] + np.arange(3)).ravel()
_TORQUE_SCALE, _KP_SCALE, _KD_SCALE = 256, 32, 16
_STICK_SCALE, _DEAD_ZONE = np.array([1.0, -0.6, -1.0]), 0.1
_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class BadPacket(ValueError):
    """Its message is the reason, in a word or two."""


def crc(data: bytes) -> int:
    """Over whole little-endian words, top bit first. zlib's is the same polynomial with every bit reversed."""
    words = np.frombuffer(data, "<u4", len(data) // 4).byteswap().tobytes()
    return struct.unpack(
        ">I", struct.pack("<I", zlib.crc32(words.translate(_REVERSED)) ^ 0xFFFFFFFF).translate(_REVERSED)
    )[0]


def sealed(packet: np.ndarray) -> bytes:
    packet["level"] = LOW_LEVEL
    packet["crc"] = crc(packet.tobytes()[:-4])
    return packet.tobytes()


def _check(data: bytes, layout: np.dtype) -> None:
    if len(data) != layout.itemsize:
        raise BadPacket("wrong size")
    if int.from_bytes(data[-4:], "little") != crc(data[:-4]):
        raise BadPacket("corrupt")
    if data[0] != LOW_LEVEL:
        raise BadPacket("not low-level")


def _scaled(values: np.ndarray, scale: int) -> np.ndarray:
    """Clamped, because the 16 bits would wrap round to the other sign."""
    return np.minimum(np.maximum(np.rint(values * scale), -32767), 32767)


def idle_command() -> np.ndarray:
    packet = np.zeros((), COMMAND)
    packet["motors"]["mode"], packet["motors"]["q"], packet["motors"]["dq"] = SERVO, NO_POSITION, NO_VELOCITY
    return packet


_IDLE = idle_command().tobytes()


def encode_command(drive: Drive) -> bytes:
    packet = np.frombuffer(bytearray(_IDLE), COMMAND).reshape(())
    motors = packet["motors"][:12]
    motors["q"], motors["dq"] = np.where(drive.kp > 0, drive.targets, NO_POSITION)[_JOINTS], 0.0
    motors["kp"], motors["kd"] = _scaled(drive.kp[_JOINTS], _KP_SCALE), _scaled(drive.kd[_JOINTS], _KD_SCALE)
    return sealed(packet)


def decode_command(data: bytes) -> Drive:
    _check(data, COMMAND)
    motors = np.frombuffer(data, COMMAND)[0]["motors"][_JOINTS]
    on = motors["mode"] == SERVO
    holds, damps = on & (np.abs(motors["q"]) < NO_POSITION / 2), on & (motors["dq"] != NO_VELOCITY)
    return Drive(np.where(holds, motors["q"], 0.0), holds * motors["kp"] / _KP_SCALE, damps * motors["kd"] / _KD_SCALE)


def encode_state(reading: Reading) -> bytes:
    packet = np.zeros((), STATE)
    packet["quat"], packet["gyro"], packet["accel"] = reading.quat_wxyz, reading.gyro, reading.accel
    motors, remote = packet["motors"][:12], packet["remote"]
    motors["mode"], motors["q"], motors["dq"] = SERVO, reading.joint_pos[_JOINTS], reading.joint_vel[_JOINTS]
    motors["tau"], motors["temperature"] = (
        _scaled(reading.torque[_JOINTS], _TORQUE_SCALE),
        min(reading.temperature, 127),
    )
    packet["foot_force"], packet["tick"] = _scaled(reading.foot_force[_LEGS], 1), round(reading.time * 1000) % 2**32
    remote["buttons"] = STOP_BUTTONS * reading.stop
    if reading.command is not None:
        remote["ly"], remote["lx"], remote["rx"] = reading.command / _STICK_SCALE
    return sealed(packet)


def peek_state(data: bytes) -> tuple[int, bool]:
    """Checks it, and gives the robot's 32-bit count of milliseconds and the stop buttons. Raises `BadPacket`."""
    _check(data, STATE)
    tick, buttons = _TICK_AND_BUTTONS.unpack_from(data, STATE.fields["tick"][1])  # type: ignore[index]
    return tick, bool(buttons & STOP_BUTTONS)


def decode_state(data: bytes) -> Reading:
    """Raises `BadPacket`. The time wraps round with the robot's count."""
    tick, stop = peek_state(data)
    *numbers, lx, rx, ly = _STATE_NUMBERS.unpack_from(data)
    values, sticks = np.array(numbers), [min(max(s, -1.0), 1.0) if abs(s) > _DEAD_ZONE else 0.0 for s in (ly, lx, rx)]
    joint_pos, joint_vel, torque, temperature = values[10:58].reshape(12, 4)[_JOINTS].T
    return Reading(
        tick / 1000,
        quat_wxyz=values[:4],
        gyro=values[4:7],
        accel=values[7:10],
        joint_pos=joint_pos,
        joint_vel=joint_vel,
        torque=torque / _TORQUE_SCALE,
        foot_force=values[58:][_LEGS],
        temperature=max(temperature.tolist()),
        command=_STICK_SCALE * sticks,
        stop=stop,
    )
