"""Reading and writing the protobuf wire format inside kernels.

Filling a protobuf message from Python would cost more than a whole query.

Each `put_` function takes a buffer and an offset, and returns the offset after what it wrote. The
caller must make sure that the buffer has room. Field numbers to be written must be below 16, so
that a tag is one byte.
"""

from typing import NamedTuple

import numpy as np

from recservice.kernels.compiler import U8, kernel, step, subroutine
from recservice.kernels.memory import Bytes, load_f64, load_u8
from recservice.kernels.names import Id
from recservice.kernels.texts import Texts
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS

VARINT, FIXED64, LENGTH, FIXED32 = 0, 1, 2, 5  # Protobuf's wire types.

MAX_TIMESTAMP_BYTES = 19

_SECONDS, _NANOS = 1, 2  # The field numbers of google.protobuf.Timestamp.
_POWERS_OF_TEN = 10 ** np.arange(1, 19, dtype=np.int64)
_SEVEN, _LOW_BITS = np.uint64(7), np.uint64(0x7F)


class Field(NamedTuple):
    """One parsed field. The next field starts at the offset `end`.

    For a varint, `value` is the number itself. For other wire types, the payload is
    `data[value:end]`.
    """

    tag: int  # 0 if the field is malformed.
    value: int
    end: int


def as_field(number: int, value: bytes) -> bytes:
    """Encode a string or a serialized message as field `number`. This one is for Python callers."""
    tag, size = number << 3 | LENGTH, len(value)
    if size < 0x80:
        return b"%c%c%b" % (tag, size, value)
    if size < 0x4000:
        return b"%c%c%c%b" % (tag, size & 0x7F | 0x80, size >> 7, value)
    header = [tag]
    while size > 0x7F:
        header.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*header, size]) + value


@step
def tag_of(number: int, wire_type: int) -> int:
    return number << 3 | wire_type


@step
def _read_varint(data: U8, at: int, limit: int) -> tuple[int, int]:
    """The varint at `at`, and the offset after it. The offset is past `limit` if it is invalid."""
    value = 0
    for i in range(min(10, limit - at)):
        value |= int(np.int64(data[at + i] & 0x7F)) << (7 * i)
        if data[at + i] < 0x80:
            return value, at + i + 1
    return 0, limit + 1


@step
def read_field(data: U8, at: int, limit: int) -> Field:
    """Parse the field at offset `at` of a message that ends at `limit`."""
    tag, start = _read_varint(data, at, limit)
    value, end = start, limit + 1
    if tag & 7 == VARINT:
        value, end = _read_varint(data, start, limit)
    elif tag & 7 == LENGTH:
        size, value = _read_varint(data, start, limit)
        if 0 <= size <= limit:
            end = value + size
    elif tag & 7 == FIXED64:
        end = start + 8
    elif tag & 7 == FIXED32:
        end = start + 4
    valid = end <= limit and 8 <= tag < 2**32 and start - at <= 5
    return Field(tag, value, end) if valid else Field(0, 0, limit)


@kernel
def field_count(data: U8) -> int:
    """The number of fields at the top level of a message, with each repeat counted."""
    at = count = 0
    while at < len(data):
        at, count = read_field(data, at, len(data)).end, count + 1
    return count


@kernel
def fields_in(data: U8, number: int, count: int) -> Texts:
    """The first `count` values of a repeated field of strings or messages, without copying them.

    The message must be well-formed. If it has fewer values, the remaining texts are empty.
    """
    fields, at, found = Texts(data, np.zeros(count, np.int64), np.zeros(count, np.int64)), 0, 0
    while found < count and at < len(data):
        tag, start, at = read_field(data, at, len(data))
        if tag == tag_of(number, LENGTH):
            fields.starts[found], fields.ends[found] = start, at
            found += 1
    return fields


@step
def read_seconds_and_nanos(data: U8, at: int, limit: int) -> tuple[int, int]:
    """The fields of the Timestamp in `data[at:limit]`. The nanos are -1 if it is invalid."""
    seconds = nanos = 0
    while at < limit:
        tag, value, at = read_field(data, at, limit)
        if tag == tag_of(_SECONDS, VARINT):
            seconds = value
        elif tag == tag_of(_NANOS, VARINT):
            nanos = value
        elif not tag:
            return 0, -1
    if not (MIN_TIME_MS // 1000 <= seconds <= MAX_TIME_MS // 1000 and 0 <= nanos < 10**9):
        return 0, -1
    return seconds, nanos


@step
def read_timestamp(data: U8, at: int, limit: int) -> int:
    """The Timestamp in `data[at:limit]` in milliseconds, or `MAX_TIME_MS + 1` if it is invalid."""
    seconds, nanos = read_seconds_and_nanos(data, at, limit)
    return seconds * 1000 + nanos // 10**6 if nanos >= 0 else MAX_TIME_MS + 1


@step
def read_double(data: U8, at: int) -> float:
    return load_f64(Bytes(int(np.int64(data.ctypes.data)), len(data)), at)


@step
def _put_varint(out: U8, at: int, value: int) -> int:
    rest = np.uint64(value)
    while rest > _LOW_BITS:
        out[at] = (rest & _LOW_BITS) + _LOW_BITS + np.uint64(1)
        rest >>= _SEVEN
        at += 1
    out[at] = rest
    return at + 1


@step
def put_number(out: U8, at: int, field: int, value: int) -> int:
    """Write a varint field. As in proto3, a zero is left out."""
    if value == 0:
        return at
    out[at] = tag_of(field, VARINT)
    return _put_varint(out, at + 1, value)


@step
def put_double(out: U8, at: int, field: int, value: float) -> int:
    out[at] = tag_of(field, FIXED64)
    bits = np.float64(value).view(np.int64)
    for i in range(8):
        out[at + 1 + i] = (bits >> (8 * i)) & 0xFF
    return at + 9


@step
def put_text(out: U8, at: int, field: int, texts: Texts, index: int) -> int:
    """Write text `index` of `texts` as a length-delimited field."""
    start, size = texts.starts[index], texts.ends[index] - texts.starts[index]
    return _put_bytes(out, at, field, Bytes(np.int64(texts.data.ctypes.data) + start, size))


@step
def _put_bytes(out: U8, at: int, field: int, text: Bytes) -> int:
    out[at] = tag_of(field, LENGTH)
    at = _put_varint(out, at + 1, text.size)
    for i in range(text.size):
        out[at + i] = load_u8(text, i)
    return at + text.size


@step
def put_raw(out: U8, at: int, data: U8, start: int, end: int) -> int:
    """Copy `data[start:end]` as it is, with no tag or length."""
    for i in range(end - start):
        out[at + i] = data[start + i]
    return at + end - start


@subroutine
def put_id(out: U8, at: int, field: int, id_: Id) -> int:
    """Write an id as a string field. A numeric id is formatted in decimal."""
    if id_.key < 0:
        return _put_bytes(out, at, field, id_.text)
    rest, ten = np.uint64(id_.key), np.uint64(10)
    digits = 1
    for i in range(len(_POWERS_OF_TEN)):
        digits += id_.key >= _POWERS_OF_TEN[i]
    out[at], out[at + 1] = tag_of(field, LENGTH), digits
    for i in range(digits):
        out[np.uint64(at + 1 + digits - i)] = rest % ten + np.uint64(ord("0"))
        rest //= ten
    return at + 2 + digits


@step
def begin_message(out: U8, at: int, field: int) -> int:
    """Start a nested message, and reserve one byte for its length.

    Returns the offset of the message's body. Pass it to `end_message` as `start`.
    """
    out[at] = tag_of(field, LENGTH)
    return at + 2


@subroutine
def end_message(out: U8, start: int, end: int) -> int:
    """Backpatch the length of the nested message whose body is `out[start:end]`.

    If the length needs more than the one reserved byte, the body is moved up to make room. Returns
    the offset after the message.
    """
    size, shift = end - start, 0
    while size >> (7 * (shift + 1)):
        shift += 1
    if shift:
        # Unsigned indexes spare Numba's test for a negative index.
        for at in range(end - 1, start - 1, -1):
            out[np.uint64(at + shift)] = out[np.uint64(at)]
    _put_varint(out, start - 1, size)
    return end + shift


@subroutine
def put_timestamp(out: U8, at: int, field: int, time_ms: int) -> int:
    start = begin_message(out, at, field)
    at = put_number(out, start, _SECONDS, time_ms // 1000)
    at = put_number(out, at, _NANOS, time_ms % 1000 * 1_000_000)
    return end_message(out, start, at)
