"""Message types, and their bytes on ROS 1 and on DDS.

A message is a tree of namespaces. An array of numbers is a read-only view of the bytes that came, so that even a large
map is decoded in microseconds, and a time is a float of seconds.
"""

import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from safemind.deploy.links.packets import BadPacket

Message = SimpleNamespace

LARGEST = 64 * 2**20
"""[bytes]"""
_LONGEST_LIST = 1024
"""Of strings or of messages, each of which takes time to decode."""
CDR_HEADER = b"\x00\x01\x00\x00"
"""Plain CDR, little-endian. The last two bytes are options."""
NUMBERS = {
    name: struct.Struct(f"<{code}")
    for name, code in dict(
        bool="?", int8="b", uint8="B", int16="h", uint16="H", int32="i", uint32="I", int64="q", float32="f", float64="d"
    ).items()
}
_HEADER = "std_msgs/Header"
_NANOSECONDS = 10**9


class Encoding(Enum):
    ROS1 = "packed, with a sequence number before each header"
    CDR = "each number aligned to its size, and a zero after each string"


class Field(NamedTuple):
    name: str
    item: "str | Kind"
    """One of `NUMBERS`, string, time, or a message's type."""
    is_array: bool
    length: int | None
    """Of an array that has a fixed one."""


@dataclass(frozen=True)
class Kind:
    """A message's type."""

    name: str
    """Such as sensor_msgs/Imu."""
    fields: tuple[Field, ...]

    def blank(self) -> Message:
        return Message(**{field.name: _blank(field) for field in self.fields})

    def encode(self, message: Message, encoding: Encoding) -> bytes:
        writer = _Writer(encoding)
        writer.item(self, message)
        return CDR_HEADER + writer.data if writer.is_cdr else bytes(writer.data)

    def decode(self, data: bytes, encoding: Encoding) -> Message:
        """Raises `BadPacket`."""
        if len(data) > LARGEST:
            raise BadPacket(f"over {LARGEST >> 20} MiB")
        try:
            return _Reader(cdr_body(data) if encoding == Encoding.CDR else memoryview(data), encoding).item(self)
        except struct.error as error:
            raise BadPacket("cut short") from error


def define(definitions: Mapping[str, str]) -> dict[str, Kind]:
    """Each is the lines of a .msg file, joined by commas. A type comes after those that it holds."""
    kinds: dict[str, Kind] = {}
    for name, text in definitions.items():
        fields = []
        for item, brackets, length, field in re.findall(r"([\w/]+)(\[(\d*)])? (\w+)", text):
            is_built_in = item in NUMBERS or item in ("string", "time")
            held = item if is_built_in else kinds[item if "/" in item else f"{name.split('/')[0]}/{item}"]
            fields.append(Field(field, held, bool(brackets), int(length) if length else None))
        kinds[name] = Kind(name, tuple(fields))
    return kinds


def cdr_body(data: bytes) -> memoryview:
    if data[:2] != CDR_HEADER[:2]:
        raise BadPacket("not little-endian CDR")
    return memoryview(data)[len(CDR_HEADER) :]


def _blank(field: Field) -> Any:
    item = field.item
    if field.is_array and isinstance(item, str) and item in NUMBERS:
        return np.zeros(field.length or 0, item)
    if field.is_array:
        return [_blank(field._replace(is_array=False)) for _ in range(field.length or 0)]
    return item.blank() if isinstance(item, Kind) else "" if item == "string" else 0


class _Reader:
    def __init__(self, data: memoryview, encoding: Encoding) -> None:
        self._data, self._at, self._is_cdr = data, 0, encoding == Encoding.CDR

    def item(self, item: str | Kind) -> Any:
        if isinstance(item, Kind):
            if item.name == _HEADER and not self._is_cdr:
                self._number("uint32")
            return Message(**{f.name: self._array(f) if f.is_array else self.item(f.item) for f in item.fields})
        if item == "string":
            return str(self._bytes(self._number("uint32"), 1), "utf-8", "replace").removesuffix("\0")
        if item == "time":
            return self._number("int32" if self._is_cdr else "uint32") + self._number("uint32") / _NANOSECONDS
        return self._number(item)

    def _array(self, field: Field) -> Any:
        length, item = field.length or self._number("uint32"), field.item
        if isinstance(item, str) and item in NUMBERS:
            return np.frombuffer(self._bytes(length, NUMBERS[item].size), NUMBERS[item].format)
        if length > _LONGEST_LIST:
            raise BadPacket(f"over {_LONGEST_LIST} entries in {field.name}")
        return [self.item(item) for _ in range(length)]

    def _number(self, name: str) -> Any:
        layout = NUMBERS[name]
        start = self._at + (-self._at % layout.size if self._is_cdr else 0)
        self._at = start + layout.size
        return layout.unpack_from(self._data, start)[0]

    def _bytes(self, count: int, size: int) -> memoryview:
        start = self._at + (-self._at % size if self._is_cdr and count else 0)
        self._at = start + count * size
        if self._at > len(self._data):
            raise BadPacket("cut short")
        return self._data[start : self._at]


class _Writer:
    def __init__(self, encoding: Encoding) -> None:
        self.data, self.is_cdr = bytearray(), encoding == Encoding.CDR

    def item(self, item: str | Kind, value: Any) -> None:
        if isinstance(item, Kind):
            if item.name == _HEADER and not self.is_cdr:
                self.item("uint32", 0)
            for field in item.fields:
                part = getattr(value, field.name)
                self._array(field, part) if field.is_array else self.item(field.item, part)
        elif item == "string":
            text = value.encode() + b"\0" * self.is_cdr
            self.item("uint32", len(text))
            self.data += text
        elif item == "time":
            seconds, nanoseconds = int(value // 1), min(round(value % 1 * _NANOSECONDS), _NANOSECONDS - 1)
            self.item("int32" if self.is_cdr else "uint32", seconds)
            self.item("uint32", nanoseconds)
        else:
            self._append(NUMBERS[item].pack(value), NUMBERS[item].size)

    def _array(self, field: Field, values: Any) -> None:
        item = field.item
        numbers = NUMBERS.get(item) if isinstance(item, str) else None
        values = np.asarray(values, numbers.format).ravel() if numbers else values
        if field.length is None:
            self.item("uint32", len(values))
        elif len(values) != field.length:
            raise ValueError(f"{field.name} has {len(values)} entries, not {field.length}.")
        if numbers:
            self._append(values.tobytes(), numbers.size)
        else:
            for value in values:
                self.item(item, value)

    def _append(self, data: bytes, alignment: int) -> None:
        if self.is_cdr and data:
            self.data += bytes(-len(self.data) % alignment)
        self.data += data
