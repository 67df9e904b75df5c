"""Reads plain JSON events inside a kernel, at a tenth of the cost of a call into Python.

A record is plain if it is a flat object whose values are strings without escapes, numbers without
sign or exponent, true, false or null, and if its time is in UTC or is a whole number. Any other
record, valid or not, is left to `general_json.py`.

Names and keywords are packed into 64-bit words, so that comparing one takes a single instruction.
"""

from typing import NamedTuple

import numpy as np

from recservice.kernels.calendar import days_before
from recservice.kernels.compiler import INT64_MIN, U8, step

NOT_PLAIN = 0
STRING, INTEGER, DECIMAL, TRUE, FALSE, NULL = 1, 2, 3, 4, 5, 6
NOT_A_TIME = INT64_MIN + 1
NOT_A_NUMBER = -1.0

# Above this, pydantic (in `general_json.py`) reads a number as milliseconds. Both must agree.
_LAST_IN_SECONDS = 2 * 10**10


def word(text: str) -> int:
    """Pack up to 8 ASCII characters into an integer, in the same way as `_word_at`."""
    return int.from_bytes(text.encode())


_TRUE, _FALSE, _NULL, _ZULU, _UTC = map(word, ("true", "false", "null", "Z", "+00:00"))
_TIME_SHAPE = np.frombuffer(b"0000-00-00T00:00:00", np.uint8)


class Member(NamedTuple):
    """One name and value of a JSON object. The value is `data[start:end]`, without any quotes."""

    name: int  # The first 8 bytes of the name, as a `word`.
    name_rest: int  # The next 8 bytes.
    kind: int
    start: int
    end: int
    next: int  # The offset of the comma before the next member, or else the record's end.


@step
def _word_at(data: U8, start: int, end: int) -> int:
    value = 0
    for at in range(start, min(end, start + 8)):
        value = value << 8 | int(np.int64(data[at]))
    return value


@step
def _skip_space(data: U8, at: int, limit: int) -> int:
    while at < limit and (data[at] == 32 or data[at] == 10 or data[at] == 13 or data[at] == 9):
        at += 1
    return at


@step
def _skip_range(data: U8, at: int, limit: int, low: int, high: int) -> int:
    while at < limit and low <= data[at] <= high:
        at += 1
    return at


@step
def _read_value(data: U8, at: int, limit: int) -> tuple[int, int, int, int]:
    """The value's kind, start and end, and the offset of the next token after it."""
    start = end = _skip_space(data, at, limit)
    if start < limit and data[start] == ord('"'):
        start = end = start + 1
        while end < limit and data[end] >= 32 and data[end] != ord('"') and data[end] != ord("\\"):
            end += 1
        closed = end < limit and data[end] == ord('"')
        return STRING if closed else NOT_PLAIN, start, end, _skip_space(data, end + 1, limit)
    end = _skip_range(data, start, limit, ord("0"), ord("9"))
    if end > start:
        plain = end - start <= 20 and (data[start] != ord("0") or end == start + 1)
        kind = INTEGER
        if end + 1 < limit and data[end] == ord(".") and ord("0") <= data[end + 1] <= ord("9"):
            kind, end = DECIMAL, _skip_range(data, end + 1, limit, ord("0"), ord("9"))
        return kind if plain else NOT_PLAIN, start, end, _skip_space(data, end, limit)
    end = _skip_range(data, start, limit, ord("a"), ord("z"))
    found = _word_at(data, start, end)
    kind = TRUE * (found == _TRUE) + FALSE * (found == _FALSE) + NULL * (found == _NULL)
    return kind, start, end, _skip_space(data, end, limit)


@step
def read_member(data: U8, at: int, limit: int) -> Member:
    """The member after the `{` or `,` at the offset `at`. Its kind may be NOT_PLAIN."""
    name_kind, name_start, name_end, at = _read_value(data, at + 1, limit)
    if name_kind == STRING and at < limit and data[at] == ord(":"):
        kind, start, end, at = _read_value(data, at + 1, limit)
        name, rest = _word_at(data, name_start, name_end), _word_at(data, name_start + 8, name_end)
        if at < limit and data[at] == ord(","):
            return Member(name, rest, kind, start, end, at)
        if at < limit and data[at] == ord("}") and _skip_space(data, at + 1, limit) == limit:
            return Member(name, rest, kind, start, end, limit)
    return Member(0, 0, NOT_PLAIN, 0, 0, limit)


@step
def _number(data: U8, start: int, end: int) -> int:
    value = 0
    for at in range(start, end):
        value = value * 10 + int(np.int64(data[at])) - ord("0")
    return value


@step
def read_number(data: U8, member: Member) -> float:
    """The double nearest to the member's value, or NOT_A_NUMBER if that takes a full parser.

    This is Clinger's fast path: if the digits and the power of ten are both exact as doubles, one
    division gives the correctly rounded result.
    """
    start, end = member.start, member.end
    if not INTEGER <= member.kind <= DECIMAL or end - start > 18:
        return NOT_A_NUMBER
    point = _skip_range(data, start, end, ord("0"), ord("9"))
    scale = 1
    for _ in range(point + 1, end):
        scale *= 10
    digits = _number(data, start, point) * scale + _number(data, point + 1, end)
    return digits / scale if digits <= 2**53 else NOT_A_NUMBER


@step
def read_time(data: U8, member: Member) -> int:
    """The member's value as milliseconds since 1970, or NOT_A_TIME if it is not a plain time."""
    at, end = member.start, member.end
    if member.kind == INTEGER and end - at <= 14:
        number = _number(data, at, end)
        return number * 1000 if number <= _LAST_IN_SECONDS else number
    if member.kind != STRING or end - at <= len(_TIME_SHAPE):
        return NOT_A_TIME
    for i in range(len(_TIME_SHAPE)):
        is_digit = ord("0") <= data[at + i] <= ord("9")
        if (ord("0") if is_digit else data[at + i]) != _TIME_SHAPE[i]:
            return NOT_A_TIME
    year, month = _number(data, at, at + 4), _number(data, at + 5, at + 7)
    day, hour = _number(data, at + 8, at + 10), _number(data, at + 11, at + 13)
    minute, second = _number(data, at + 14, at + 16), _number(data, at + 17, at + 19)
    zone, millis = at + 19, 0
    if data[zone] == ord("."):
        zone = _skip_range(data, at + 20, end, ord("0"), ord("9"))
        digits = min(zone - at - 20, 3)
        millis = _number(data, at + 20, at + 20 + digits) * (0, 100, 10, 1)[digits]
    days = days_before(year, month) + day - 1
    valid = (
        (_word_at(data, zone, end) == _ZULU or _word_at(data, zone, end) == _UTC)
        and zone != at + 20
        and min(year, month, day) >= 1
        and month <= 12
        and days < days_before(year, month + 1)
        and hour < 24
        and max(minute, second) < 60
    )
    return (
        (((days * 24 + hour) * 60 + minute) * 60 + second) * 1000 + millis if valid else NOT_A_TIME
    )
