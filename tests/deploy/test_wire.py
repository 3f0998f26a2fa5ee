"""Offsets and check values are those of version 3.2 of Unitree's SDK, written out here apart from the codec."""

import socket
import struct

import numpy as np
import pytest

from safemind.deploy.links.a1_wire import (
    BadPacket,
    crc,
    decode_command,
    decode_state,
    encode_command,
    idle_command,
    sealed,
)
from safemind.deploy.links.link import MotorCommand
from safemind.deploy.links.udp_link import UdpLink


def bitwise_crc(data):
    value = 0xFFFFFFFF
    for (word,) in struct.iter_unpack("<I", data):
        value ^= word
        for _ in range(32):
            value = (value << 1 ^ 0x04C11DB7 * (value >> 31)) & 0xFFFFFFFF
    return value


def state(tick=1, buttons=0, body=None):
    packet = bytearray(body or 771)
    packet[0] = 0xFF
    if body is None:
        struct.pack_into("<10f", packet, 10, 1, 0, 0, 0, 0.1, 0.2, 0.3, 0, 0, 9.75)
        for motor in range(12):
            struct.pack_into("<Bffhh10xb", packet, 63 + 32 * motor, 10, motor, -motor, 0, 128 * motor, 30 + motor)
        struct.pack_into("<4h8xI2xH5f", packet, 703, 1, 2, 3, -4, tick, buttons, 0.5, -0.25, 0, 0, 1.0)
    struct.pack_into("<I", packet, 767, bitwise_crc(packet[:764]))
    return bytes(packet)


def test_the_check_values():
    assert crc(struct.pack("<I", 0x12345678)) == 0xDF8A8A2B
    packet = sealed(idle_command())
    assert len(packet) == 610 and struct.unpack_from("<I", packet, 606) == (0x1359692F,)


def test_a_command_is_laid_out_scaled_and_clamped():
    packet = encode_command(MotorCommand(np.arange(12.0), np.r_[60, 5000, np.zeros(10)], np.full(12, 0.6)))
    motors = [struct.unpack_from("<Bffhhh", packet, 10 + 27 * motor) for motor in range(20)]
    assert motors[3:5] == [(10, 0.0, 0.0, 0, 1920, 10), (10, 1.0, 0.0, 0, 32767, 10)]  # front left is second
    assert motors[0][1] == pytest.approx(2.146e9) and motors[12][2:] == (16000, 0, 0, 0)
    assert struct.unpack_from("<I", packet, 606)[0] == bitwise_crc(packet[:604])
    assert decode_command(packet).kd.tolist() == [0.625] * 12


def test_a_state_is_read_in_the_robots_own_order():
    reading, order = decode_state(state(1500, buttons=1 << 9)), [3, 4, 5, 0, 1, 2, 9, 10, 11, 6, 7, 8]
    assert reading.joint_pos.tolist() == order == (-reading.joint_vel).tolist() == (2 * reading.torque).tolist()
    assert (reading.foot_force.tolist(), reading.temperature.max(), reading.time) == ([2, 1, -4, 3], 41, 1.5)
    assert reading.accel[2] == 9.75 and reading.command.tolist() == [1.0, -0.3, 0.25]
    assert reading.powered.all() and reading.stop and not decode_state(state(buttons=1)).stop


def test_a_motor_that_is_not_in_servo_mode_is_off():
    packet = bytearray(state())
    packet[63 + 32 * 1], packet[63 + 32 * 11] = 0x00, 0x08
    assert np.flatnonzero(~decode_state(state(body=packet)).powered).tolist() == [4, 8]


def test_any_bytes_are_read_or_refused_and_any_flipped_bit_is_refused():
    random, good = np.random.default_rng(0), state()
    for _ in range(100):
        reading = decode_state(state(body=random.bytes(771)))
        assert reading.signals().shape == (50,) and (np.abs(reading.command) <= 1).all()
    for _ in range(2000):
        flipped, place = bytearray(good), random.choice(np.r_[:764, 767:771])
        flipped[place] ^= 1 << random.integers(8)
        for packet in (bytes(flipped), good[: random.integers(771)], random.bytes(random.integers(900))):
            with pytest.raises(BadPacket):
                decode_state(packet)


def test_the_link_drops_bad_packets_and_follows_the_clock_round():
    with socket.socket(type=socket.SOCK_DGRAM) as robot, socket.socket(type=socket.SOCK_DGRAM) as stranger:
        for end in (robot, stranger):
            end.bind(("127.0.0.1", 0))
        link = UdpLink(robot.getsockname())
        runner, last = link.socket.getsockname(), 2**32 - 2
        robot.sendto(state(last), runner)
        first = link.read()
        for packet in (state(last), state(last - 5), state(3)[:-1], state(3)[:50] + b"!" + state(3)[51:]):
            robot.sendto(packet, runner)
        stranger.sendto(state(3), runner)
        assert link.read() is None
        assert link.dropped == dict.fromkeys(["repeated", "reordered", "wrong size", "corrupt", "another sender"], 1)
        robot.sendto(state(1, buttons=1 << 5), runner)
        robot.sendto(state(3), runner)
        newest = link.read()
        assert newest.time - first.time == pytest.approx(0.005, abs=1e-6) and newest.stop
        link.close()
