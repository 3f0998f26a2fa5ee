"""The message codec, against Cyclone's serialiser and ROS 1's own classes."""

import dataclasses
import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from commands import run
from loopback import need
from safemind.deploy.links import go2_wire, messages, ros_messages
from safemind.deploy.links.messages import Encoding, Kind, Message
from safemind.deploy.links.packets import BadPacket

KINDS = ros_messages.KINDS | go2_wire.KINDS


def drawn(item, random):
    if isinstance(item, Kind):
        return Message(**{field.name: drawn_field(field, random) for field in item.fields})
    number = int(random.integers(100))
    special = {"string": "né" * (number % 4), "bool": number % 2 == 1, "time": 1.7e9 + number / 4}
    return special.get(item, number / 4 if item.startswith("float") else number)


def drawn_field(field, random):
    if not field.is_array:
        return drawn(field.item, random)
    return [drawn(field.item, random) for _ in range(field.length or random.integers(4))]


def plain(value):
    if dataclasses.is_dataclass(value) and hasattr(value, "nanosec"):
        return value.sec + value.nanosec / 1e9
    if hasattr(value, "__dict__"):
        return {name: plain(part) for name, part in vars(value).items()}
    return list(map(plain, value)) if isinstance(value, list | bytes | np.ndarray) else value


@pytest.mark.parametrize("name", KINDS)
def test_cdr_is_what_cyclone_reads_and_writes(name):
    dds, kind, random = pytest.importorskip("safemind.deploy.links.dds"), KINDS[name], np.random.default_rng(0)
    for _ in range(10):
        message = drawn(kind, random)
        theirs = dds.idl_type(kind).deserialize(kind.encode(message, Encoding.CDR))
        assert plain(theirs) == plain(message) == plain(kind.decode(theirs.serialize(), Encoding.CDR))


@pytest.mark.slow
def test_ros1_agrees_on_every_checksum_definition_and_byte():
    need(not subprocess.call(["/usr/bin/env", "/usr/bin/python3", "-c", "import nav_msgs.msg"]), "ROS 1's messages")
    random = np.random.default_rng(0)
    others = "grid_map_msgs/GridMapInfo", "vision_msgs/", "sensor_msgs/CameraInfo"  # the last two are for ROS 2 alone
    sent = {name: drawn(kind, random) for name, kind in ros_messages.KINDS.items() if not name.startswith(others)}
    asked = {n: [ros_messages.ros1_definition(n), KINDS[n].encode(m, Encoding.ROS1).hex()] for n, m in sent.items()}
    script = Path(__file__).with_name("peers") / "rospy_types.py"
    replies = json.loads(run("/usr/bin/python3", script, input=json.dumps(asked)).stdout)
    for name, (installed, built, _, data) in replies.items():
        assert installed == built == ros_messages.ros1_checksum(name) and data == asked[name][1]
        assert plain(KINDS[name].decode(bytes.fromhex(data), Encoding.ROS1)) == plain(sent[name])
    checksum, _, text, _ = replies["grid_map_msgs/GridMap"]
    grid = sent["grid_map_msgs/GridMap"]
    assert checksum == "95681e052b1f73bf87b7eb984382b401"  # of the published package
    assert f"secs: {int(grid.header.stamp)}" in text and f"length_y: {grid.info.length_y}" in text


@pytest.mark.parametrize("encoding", Encoding)
def test_any_bytes_are_decoded_or_refused(encoding, monkeypatch):
    kind, random, refused = KINDS["grid_map_msgs/GridMap"], np.random.default_rng(0), 0
    for _ in range(200):
        data = bytearray(kind.encode(drawn(kind, random), encoding))
        with pytest.raises(BadPacket):
            kind.decode(bytes(data[: random.integers(len(data))]), encoding)
        data[random.integers(len(data))] = 255
        try:
            kind.decode(bytes(data), encoding)
        except BadPacket:
            refused += 1
    assert 10 < refused < 190
    grid = kind.blank()
    grid.layers = [""] * 2000
    with pytest.raises(BadPacket, match="entries in layers"):
        kind.decode(kind.encode(grid, encoding), encoding)
    monkeypatch.setattr(messages, "LARGEST", 2**20)
    with pytest.raises(BadPacket, match="over 1 MiB"):
        kind.decode(bytes(2**20 + 1), encoding)
