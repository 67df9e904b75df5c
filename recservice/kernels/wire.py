"""The protobuf wire format, for kernels: going through Python costs more than a whole query.

Writers take a buffer and a position, and return the position after what they wrote. Field numbers
are below 16, so a tag is one byte.
"""

from typing import NamedTuple

import numpy as np

from recservice.kernels.compiler import U8, kernel, step
from recservice.kernels.memory import Bytes, load_u8
from recservice.kernels.names import Id
from recservice.kernels.texts import Texts
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS

VARINT, FIXED64, LENGTH, FIXED32 = 0, 1, 2, 5

MAX_TIMESTAMP_BYTES = 19

_SECONDS, _NANOS = 1, 2
_POWERS_OF_TEN = 10 ** np.arange(1, 19, dtype=np.int64)
_SEVEN, _LOW_BITS = np.uint64(7), np.uint64(0x7F)


class Field(NamedTuple):
    """A varint's number is in `value`; any other field lies in `value:end`."""

    tag: int  # 0 if the field is malformed.
    value: int
    end: int


def as_field(number: int, value: bytes) -> bytes:
    """For Python: text, or a message that is already serialized, as a field of another."""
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
    """The number and the position after it, which is past `limit` if it is cut short."""
    value = 0
    for i in range(min(10, limit - at)):
        value |= int(np.int64(data[at + i] & 0x7F)) << (7 * i)
        if data[at + i] < 0x80:
            return value, at + i + 1
    return 0, limit + 1


@step
def read_field(data: U8, at: int, limit: int) -> Field:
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
    at = count = 0
    while at < len(data):
        at, count = read_field(data, at, len(data)).end, count + 1
    return count


@kernel
def fields_in(data: U8, number: int, count: int) -> Texts:
    """The texts or messages in a field of a well-formed message, which has `count` of them."""
    fields, at, found = Texts(data, np.zeros(count, np.int64), np.zeros(count, np.int64)), 0, 0
    while found < count and at < len(data):
        tag, start, at = read_field(data, at, len(data))
        if tag == tag_of(number, LENGTH):
            fields.starts[found], fields.ends[found] = start, at
            found += 1
    return fields


@step
def read_timestamp(data: U8, at: int, limit: int) -> int:
    """Milliseconds, or a number out of range if it is not a valid Timestamp."""
    seconds = nanos = 0
    while at < limit:
        tag, value, at = read_field(data, at, limit)
        if tag == tag_of(_SECONDS, VARINT):
            seconds = value
        elif tag == tag_of(_NANOS, VARINT):
            nanos = value
        elif not tag:
            return MAX_TIME_MS + 1
    if not (MIN_TIME_MS // 1000 <= seconds <= MAX_TIME_MS // 1000 and 0 <= nanos < 10**9):
        return MAX_TIME_MS + 1
    return seconds * 1000 + nanos // 10**6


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
    for i in range(end - start):
        out[at + i] = data[start + i]
    return at + end - start


@step
def put_id(out: U8, at: int, field: int, id_: Id) -> int:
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
    """Leaves one byte for the size. Pass the result to `end_message`."""
    out[at] = tag_of(field, LENGTH)
    return at + 2


@step
def end_message(out: U8, start: int, end: int) -> int:
    size, shift = end - start, 0
    while size >> (7 * (shift + 1)):
        shift += 1
    if shift:
        for at in range(end - 1, start - 1, -1):  # Unsigned, or each index is tested for a sign.
            out[np.uint64(at + shift)] = out[np.uint64(at)]
    _put_varint(out, start - 1, size)
    return end + shift


@step
def put_timestamp(out: U8, at: int, field: int, time_ms: int) -> int:
    start = begin_message(out, at, field)
    at = put_number(out, start, _SECONDS, time_ms // 1000)
    at = put_number(out, at, _NANOS, time_ms % 1000 * 1_000_000)
    return end_message(out, start, at)
