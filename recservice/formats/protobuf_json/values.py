"""Writing single JSON values inside a kernel.

Each `put_` function writes to `out` at the offset `at`, and returns the offset after what it wrote.
The caller must make sure that the buffer has room.
"""

import numpy as np

from recservice.kernels.calendar import date_of
from recservice.kernels.compiler import U8, ZERO, step

_HEX_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)
_BEFORE_TIME_PARTS = np.frombuffer(b'"--T::', np.uint8)
_TEN, _DIGIT_ZERO = np.uint64(10), np.uint64(ord("0"))


@step
def put_byte(out: U8, at: int, byte: int) -> int:
    out[np.uint64(at)] = byte  # An unsigned index spares Numba's test for a negative one.
    return at + 1


@step
def _put_digits(out: U8, at: int, value: int, digits: int) -> int:
    """Write the last `digits` digits of the value, which is taken as unsigned."""
    rest = np.uint64(value)
    for i in range(digits - 1, -1, -1):
        out[np.uint64(at + i)], rest = _DIGIT_ZERO + rest % _TEN, rest // _TEN
    return at + digits


@step
def put_integer(out: U8, at: int, value: int, is_signed: bool) -> int:
    if is_signed and value < 0:
        at, value = put_byte(out, at, ord("-")), -value
    digits, rest = ZERO + 1, np.uint64(value) // _TEN
    while rest:
        digits, rest = digits + 1, rest // _TEN
    return _put_digits(out, at, value, digits)


@step
def put_string(out: U8, at: int, data: U8, start: int, end: int) -> int:
    """Write `data[start:end]`, which is UTF-8, in quotes. A byte takes at most six."""
    at = put_byte(out, at, ord('"'))
    for i in range(start, end):
        byte = data[np.uint64(i)]
        if byte < 32:
            out[at], out[at + 1], out[at + 2], out[at + 3] = ord("\\"), ord("u"), ord("0"), ord("0")
            out[at + 4], out[at + 5], at = _HEX_DIGITS[byte >> 4], _HEX_DIGITS[byte & 15], at + 6
        elif byte == ord('"') or byte == ord("\\"):
            out[at], out[at + 1], at = ord("\\"), byte, at + 2
        else:
            out[np.uint64(at)], at = byte, at + 1
    return put_byte(out, at, ord('"'))


@step
def put_time(out: U8, at: int, seconds: int, nanos: int) -> int:
    """Write a quoted RFC 3339 time in UTC, with 0, 3, 6 or 9 decimals, as protobuf does."""
    days, second = seconds // 86_400, seconds % 86_400
    year, month, day = date_of(days)
    parts = year, month, day, second // 3600, second // 60 % 60, second % 60
    for i in range(len(parts)):
        out[at] = _BEFORE_TIME_PARTS[i]
        at = _put_digits(out, at + 1, parts[i], 2 if i else 4)
    if nanos:
        digits = ZERO + 9
        while nanos % 1000 == 0:
            nanos, digits = nanos // 1000, digits - 3
        at = _put_digits(out, put_byte(out, at, ord(".")), nanos, digits)
    return put_byte(out, put_byte(out, at, ord("Z")), ord('"'))
