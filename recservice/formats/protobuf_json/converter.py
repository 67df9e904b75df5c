"""From serialized messages to JSON, with the proto files' field names and with zero values.

The kernel reads the descriptor's table, so a new field needs no work here. A message with something
that the kernel does not write, such as a map or a Duration, goes to protobuf's own converter.
"""

import json
import math
from functools import cache
from typing import Any

import numpy as np
from google.protobuf.message_factory import GetMessageClass

from recservice.errors import InvalidInputError
from recservice.formats.protobuf_json.schema import (
    BOOL,
    CHILD,
    DEFAULT,
    DOUBLE,
    END,
    ENUM,
    INT32,
    INT64,
    IS_REPEATED,
    KEY,
    KIND,
    MESSAGE,
    NUMBER,
    STRING,
    TEXTS_END,
    TIMESTAMP,
    UINT64,
    fields_of,
    schema_of,
)
from recservice.formats.protobuf_json.values import put_byte, put_integer, put_string, put_time
from recservice.kernels import wire
from recservice.kernels.compiler import F64, I64, U8, ZERO, kernel, step
from recservice.kernels.texts import Texts, texts_from_bounds, texts_from_list, texts_to_list
from recservice.limits import MAX_JSON_BYTES

_NO_ROOM, _UNUSUAL = -1, -2  # What the kernel returns in place of an offset.
_USUAL_GROWTH = 8  # JSON seldom takes more bytes than this for each byte of protobuf.
_SPARE_BYTES = 256  # Enough for a key, with any value other than a string.
_NOT_BEGUN = -1
# The shortest decimal form of a double takes a long algorithm, which Python has. So the kernel
# leaves this byte in the place of each double. JSON has it nowhere else.
_PLACEHOLDER = 0
_WORDS = np.frombuffer(b"falsetrue", np.uint8)


class JsonConverter:
    """Converts messages of one type, which must be well-formed. Any thread may call it."""

    def __init__(self, descriptor: Any) -> None:
        self._class, self._schema = GetMessageClass(descriptor), schema_of(descriptor)

    def convert(self, data: bytes) -> bytes:
        """Raises InvalidInputError if the JSON would take more than `MAX_JSON_BYTES`."""
        message, doubles = np.frombuffer(data, np.uint8), np.empty(len(data) // 8)
        capacity = _USUAL_GROWTH * (len(data) + _SPARE_BYTES)
        while True:
            out = np.empty(min(capacity, MAX_JSON_BYTES), np.uint8)
            size, count = _put_message(out, 0, doubles, *self._schema, message, 0, len(data))
            if size != _NO_ROOM:
                break
            if capacity >= MAX_JSON_BYTES:
                raise InvalidInputError(
                    f"The answer is over the limit of {MAX_JSON_BYTES:,} bytes of JSON. Ask for "
                    "fewer results or proofs, or use gRPC."
                )
            capacity *= _USUAL_GROWTH
        if size == _UNUSUAL:
            return self.convert_slowly(data)
        text = out[:size].tobytes()
        return _with_doubles(text, doubles[:count].tolist()) if count else text

    def convert_slowly(self, data: bytes) -> bytes:
        """`convert` by protobuf's own converter, which needs no kernel to be compiled."""
        fields = fields_of(self._class.FromString(data))
        return json.dumps(fields, ensure_ascii=False, separators=(",", ":")).encode()

    def convert_each(self, messages: Texts) -> Texts:
        """`convert` for many messages. It is one call of a kernel, unless they have doubles."""
        capacity = _USUAL_GROWTH * (len(messages.data) + _SPARE_BYTES)
        out, bounds = np.empty(capacity, np.uint8), np.zeros(len(messages.starts) + 1, np.int64)
        if _put_each(out, bounds, *self._schema, messages):
            return texts_from_bounds(out[: bounds[-1]], bounds)
        return texts_from_list(list(map(self.convert, texts_to_list(messages))))


converter_for = cache(JsonConverter)


def _with_doubles(text: bytes, doubles: list[float]) -> bytes:
    if math.isfinite(sum(doubles)):
        return text.replace(b"%", b"%%").replace(b"\0", b"%r") % tuple(doubles)
    # The mapping spells the others as the strings "NaN", "Infinity" and "-Infinity".
    words = (repr(x) if math.isfinite(x) else f'"{json.dumps(x)}"' for x in doubles)
    return text.replace(b"%", b"%%").replace(b"\0", b"%b") % tuple(map(str.encode, words))


@kernel
def _put_each(out: U8, bounds: I64, rows: I64, texts: U8, messages: Texts) -> bool:
    """Whether all the messages were written. Message `i` then ends at `bounds[i + 1]`."""
    data, starts, ends = messages
    doubles = np.empty(len(data) // 8)
    for i in range(len(starts)):
        end, count = _put_message(out, bounds[i], doubles, rows, texts, data, starts[i], ends[i])
        if end < 0 or count:
            return False
        bounds[i + 1] = end
    return True


@kernel
def _put_message(
    out: U8, at: int, doubles: F64, rows: I64, texts: U8, data: U8, start: int, end: int
) -> tuple[int, int]:
    """Write the message in `data[start:end]`. Returns the next offset, and the number of doubles.

    The fields may come in any order, and a repeated field in several parts. So each message is
    first indexed: `firsts` has the offset of each row's first field, and `lasts` of its last. Every
    value is followed by a comma, which the closing bracket replaces.
    """
    firsts, lasts = np.full(len(rows), -1), np.empty(len(rows), np.int64)
    outer, depth = np.empty((len(rows), 3), np.int64), 0  # The messages that are still open.
    at, row, read, count = put_byte(out, at, ord("{")), ZERO, _NOT_BEGUN + ZERO, 0
    _index_fields(rows, row, data, start, end, firsts, lasts)
    while True:
        if at + _SPARE_BYTES > len(out):
            return _NO_ROOM, 0
        kind = rows[row, KIND]
        if kind == END:
            at = _close(out, at, ord("}"))
            if not depth:
                return at - 1, count
            depth -= 1
            row, read, end = outer[depth, 0], outer[depth, 1], outer[depth, 2]
            continue
        if read == _NOT_BEGUN:
            read, firsts[row] = firsts[row], -1
            if read < 0:
                at = wire.put_raw(out, at, texts, rows[row, DEFAULT], rows[row, TEXTS_END])
                row += 1
                continue
            if read != lasts[row] and not rows[row, IS_REPEATED]:
                return _UNUSUAL, 0
            at = wire.put_raw(out, at, texts, rows[row, KEY], rows[row, DEFAULT])
            at = put_byte(out, at, ord("[")) if rows[row, IS_REPEATED] else at
        elif read > lasts[row]:
            at = _close(out, at, ord("]")) if rows[row, IS_REPEATED] else at
            row, read = row + 1, _NOT_BEGUN
            continue
        field = wire.read_field(data, read, end)
        read, size = field.end, field.end - field.value
        if field.tag >> 3 != rows[row, NUMBER]:
            continue
        if kind == MESSAGE:
            outer[depth, 0], outer[depth, 1], outer[depth, 2] = row, read, end
            at, depth = put_byte(out, at, ord("{")), depth + 1
            row, read, end = rows[row, CHILD], _NOT_BEGUN, field.end
            _index_fields(rows, row, data, field.value, end, firsts, lasts)
        elif kind in (STRING, DOUBLE) and at + 6 * size + _SPARE_BYTES > len(out):
            return _NO_ROOM, 0
        elif kind == DOUBLE:
            for offset in range(field.value, field.end, 8):  # A list of doubles is packed.
                doubles[count], count = wire.read_double(data, offset), count + 1
                at = put_byte(out, put_byte(out, at, _PLACEHOLDER), ord(","))
        else:
            at = _put_value(out, at, rows, texts, row, data, field)
            if at < 0:
                return _UNUSUAL, 0
            at = put_byte(out, at, ord(","))


@step
def _index_fields(
    rows: I64, first_row: int, data: U8, at: int, end: int, firsts: I64, lasts: I64
) -> None:
    """Note where the message in `data[at:end]` has the fields of each row. Others are ignored."""
    while at < end:
        field, row = wire.read_field(data, at, end), first_row
        while rows[row, KIND] != END and rows[row, NUMBER] != field.tag >> 3:
            row += 1
        firsts[row], lasts[row] = at if firsts[row] < 0 else firsts[row], at
        at = field.end


@step
def _close(out: U8, at: int, bracket: int) -> int:
    at -= out[at - 1] == ord(",")
    return put_byte(out, put_byte(out, at, bracket), ord(","))


@step
def _put_value(
    out: U8, at: int, rows: I64, texts: U8, row: int, data: U8, field: wire.Field
) -> int:
    """Write a value that is neither a message nor a double, or return `_UNUSUAL`."""
    kind, value = rows[row, KIND], field.value
    if kind == STRING:
        return put_string(out, at, data, value, field.end)
    if kind == TIMESTAMP:
        seconds, nanos = wire.read_seconds_and_nanos(data, value, field.end)
        return put_time(out, at, seconds, nanos) if nanos >= 0 else _UNUSUAL
    if field.tag & 7 != wire.VARINT:
        return _UNUSUAL
    if kind == BOOL:
        return wire.put_raw(out, at, _WORDS, 5 if value else 0, 9 if value else 5)
    if kind == ENUM:
        named = rows[row, CHILD]
        while rows[named, KIND] != END and rows[named, NUMBER] != value:
            named += 1
        if rows[named, KIND] != END:
            return wire.put_raw(out, at, texts, rows[named, KEY], rows[named, DEFAULT])
    if kind in (INT32, ENUM):  # A value that the enum lacks is written as its number.
        return put_integer(out, at, value, kind != UINT64)
    if kind in (INT64, UINT64):  # These are quoted, since JavaScript would round them.
        at = put_integer(out, put_byte(out, at, ord('"')), value, kind != UINT64)
        return put_byte(out, at, ord('"'))
    return _UNUSUAL
