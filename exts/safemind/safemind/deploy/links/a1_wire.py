"""The A1's low-level datagrams, as version 3.2 of Unitree's SDK packs them. No robot has checked this."""

import struct

import numpy as np

from safemind.deploy.links.link import MotorCommand
from safemind.deploy.links.packets import BadPacket
from safemind.deploy.links.unitree import (
    JOINTS,
    LEGS,
    LOW_LEVEL,
    NO_POSITION,
    NO_VELOCITY,
    REMOTE,
    crc,
    decode_sticks,
    encode_remote,
    stop_is_pressed,
)
from safemind.runtime.reading import Reading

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
COMMAND = np.dtype([*_HEAD, ("motors", _MOTOR_COMMAND, 20), ("_", "V56"), ("crc", "<u4")])
STATE = np.dtype(
    [
        *_HEAD,
        *[("quat", "<f4", 4), ("gyro", "<f4", 3), ("accel", "<f4", 3), ("rpy", "<f4", 3), ("temperature", "i1")],
        *[("motors", _MOTOR_STATE, 20), ("foot_force", "<i2", 4), ("estimate", "V8"), ("tick", "<u4")],
        *[("remote", f"V{REMOTE.size}"), ("_", "V4"), ("crc", "<u4")],
    ]
)
_STATE_NUMBERS = struct.Struct("<10x10f13x" + 12 * "B2f2xh10xb8x" + "256x4h")
"""The parts of `STATE` that a `Reading` needs. This reads them several times faster than numpy."""
_TICK_AND_REMOTE = struct.Struct(f"<I{REMOTE.size}s")
_TICK_OFFSET = STATE.fields["tick"][1]  # type: ignore[index]
SERVO = 0x0A
_TORQUE_SCALE, _KP_SCALE, _KD_SCALE = 256, 32, 16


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
    counts = np.rint(values * scale)
    return counts.clip(-32767, 32767)


def idle_command() -> np.ndarray:
    packet = np.zeros((), COMMAND)
    packet["motors"]["mode"], packet["motors"]["q"], packet["motors"]["dq"] = SERVO, NO_POSITION, NO_VELOCITY
    return packet


_IDLE = idle_command().tobytes()


def encode_command(motor_command: MotorCommand) -> bytes:
    packet = np.frombuffer(bytearray(_IDLE), COMMAND).reshape(())
    motors = packet["motors"][:12]
    motors["q"], motors["dq"] = np.where(motor_command.kp > 0, motor_command.targets, NO_POSITION)[JOINTS], 0.0
    motors["kp"], motors["kd"] = (
        _scaled(motor_command.kp[JOINTS], _KP_SCALE),
        _scaled(motor_command.kd[JOINTS], _KD_SCALE),
    )
    return sealed(packet)


def decode_command(data: bytes) -> MotorCommand:
    _check(data, COMMAND)
    motors = np.frombuffer(data, COMMAND)[0]["motors"][JOINTS]
    on = motors["mode"] == SERVO
    holds, damps = on & (np.abs(motors["q"]) < NO_POSITION / 2), on & (motors["dq"] != NO_VELOCITY)
    return MotorCommand(
        np.where(holds, motors["q"], 0.0), holds * motors["kp"] / _KP_SCALE, damps * motors["kd"] / _KD_SCALE
    )


def encode_state(reading: Reading) -> bytes:
    packet = np.zeros((), STATE)
    packet["quat"], packet["gyro"], packet["accel"] = reading.quat_wxyz, reading.gyro, reading.accel
    motors = packet["motors"][:12]
    motors["mode"] = SERVO if reading.powered is None else SERVO * reading.powered[JOINTS]
    motors["q"], motors["dq"] = reading.joint_pos[JOINTS], reading.joint_vel[JOINTS]
    motors["tau"], motors["temperature"] = (
        _scaled(reading.torque[JOINTS], _TORQUE_SCALE),
        np.rint(reading.temperature[JOINTS]).clip(max=127),
    )
    packet["foot_force"], packet["tick"] = _scaled(reading.foot_force[LEGS], 1), round(reading.time * 1000) % 2**32
    packet["remote"] = encode_remote(reading.command, reading.stop)
    return sealed(packet)


def peek_state(data: bytes) -> tuple[int, bool]:
    """Checks it, and gives the robot's 32-bit count of ticks and the stop buttons. Raises `BadPacket`."""
    _check(data, STATE)
    tick, remote = _TICK_AND_REMOTE.unpack_from(data, _TICK_OFFSET)
    return tick, stop_is_pressed(remote)


def decode_state(data: bytes) -> Reading:
    """Raises `BadPacket`. The time wraps round with the robot's count."""
    _check(data, STATE)
    tick, remote = _TICK_AND_REMOTE.unpack_from(data, _TICK_OFFSET)
    values = np.array(_STATE_NUMBERS.unpack_from(data))
    mode, joint_pos, joint_vel, torque, temperature = values[10:70].reshape(12, 5)[JOINTS].T
    return Reading(
        tick / 1000,
        quat_wxyz=values[:4],
        gyro=values[4:7],
        accel=values[7:10],
        joint_pos=joint_pos,
        joint_vel=joint_vel,
        torque=torque / _TORQUE_SCALE,
        foot_force=values[70:][LEGS],
        temperature=temperature,
        command=decode_sticks(remote),
        stop=stop_is_pressed(remote),
        powered=mode == SERVO,
    )
