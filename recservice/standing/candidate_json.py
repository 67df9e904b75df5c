"""Converting serialized candidates to protobuf's JSON mapping, fast enough for a large fan-out.

Each `_put_` function writes to `out` at the offset `at`, and returns the offset after what it
wrote.
"""

import numpy as np

from recservice.kernels import wire
from recservice.kernels.calendar import days_before
from recservice.kernels.compiler import I64, U8, kernel, step
from recservice.kernels.texts import Texts, texts_from_bounds
from recservice.standing.candidates import COUNT, HEX_DIGITS, INFLUENCERS, WHEN
from recservice.v1.answers_pb2 import Proof
from recservice.v1.standing_pb2 import Candidate

_PROOF_TIME = Proof.TIME_FIELD_NUMBER
# The row of `_NAMES` at which the fields of Proof start.
_PROOF_NAMES = len(Candidate.DESCRIPTOR.fields)
# The JSON key of each field, with its quotes and colon, padded with zeros.
_NAMES = np.array(
    [
        list(f'"{field.name}":'.encode().ljust(16, b"\0"))
        for field in (*Candidate.DESCRIPTOR.fields, *Proof.DESCRIPTOR.fields)
    ],
    np.uint8,
)
_BEFORE_TIME_PARTS = np.frombuffer(b'"--T::.', np.uint8)
_TIME_PART_DIGITS = (4, 2, 2, 2, 2, 2, 3)
# The most bytes of JSON for a byte of protobuf. An empty Timestamp comes closest: its 2 bytes
# become 30.
_MAX_GROWTH = 16


def as_json(candidates: Texts) -> Texts:
    """Each candidate as JSON. It must have all its fields in order, as from `put_candidate`."""
    return texts_from_bounds(*_as_json(candidates))


@step
def _put_name(out: U8, at: int, number: int) -> int:
    for byte in _NAMES[number - 1]:
        out[at] = byte
        at += byte != 0
    return at


@step
def _put_digits(out: U8, at: int, value: int, digits: int) -> int:
    for i in range(digits - 1, -1, -1):
        out[at + i], value = ord("0") + value % 10, value // 10
    return at + digits


@step
def _put_string(out: U8, at: int, text: U8) -> int:
    out[at], at = ord('"'), at + 1
    for byte in text:
        if byte < 32:
            out[at], out[at + 1], out[at + 2], out[at + 3] = ord("\\"), ord("u"), ord("0"), ord("0")
            out[at + 4], out[at + 5], at = HEX_DIGITS[byte >> 4], HEX_DIGITS[byte & 15], at + 6
        elif byte == ord('"') or byte == ord("\\"):
            out[at], out[at + 1], at = ord("\\"), byte, at + 2
        else:
            out[at], at = byte, at + 1
    out[at] = ord('"')
    return at + 1


@step
def _put_time(out: U8, at: int, time_ms: int) -> int:
    """Write a quoted RFC 3339 time in UTC, with milliseconds unless they are zero."""
    days, millis = divmod(time_ms, 86_400_000)
    year = 1970 + days * 400 // 146_097 + 1  # This estimate is at most two years too high.
    while days_before(year, 1) > days:
        year -= 1
    month = 12
    while days_before(year, month) > days:
        month -= 1
    day = days - days_before(year, month) + 1
    parts = (
        year,
        month,
        day,
        millis // 3_600_000,
        millis // 60_000 % 60,
        millis // 1000 % 60,
        millis % 1000,
    )
    for i in range(7 if millis % 1000 else 6):
        out[at] = _BEFORE_TIME_PARTS[i]
        at = _put_digits(out, at + 1, parts[i], _TIME_PART_DIGITS[i])
    out[at], out[at + 1] = ord("Z"), ord('"')
    return at + 2


@step
def _put_member(out: U8, at: int, name: int, is_time: bool, data: U8, field: wire.Field) -> int:
    """Write the key, the value and a comma for a field that is a string or a Timestamp."""
    at = _put_name(out, at, name)
    if is_time:
        at = _put_time(out, at, wire.read_timestamp(data, field.value, field.end))
    else:
        at = _put_string(out, at, data[field.value : field.end])
    out[at] = ord(",")
    return at + 1


@kernel
def _as_json(candidates: Texts) -> tuple[U8, I64]:
    data, starts, ends = candidates
    out, bounds = np.empty(_MAX_GROWTH * len(data), np.uint8), np.zeros(len(starts) + 1, np.int64)
    for i in range(len(starts)):
        out[bounds[i]], at, read, previous = ord("{"), bounds[i] + 1, starts[i], 0
        while read < ends[i]:
            field = wire.read_field(data, read, ends[i])
            number, read = field.tag >> 3, field.end
            if number == INFLUENCERS:
                if previous != INFLUENCERS:
                    at = _put_name(out, at, number)
                    out[at], at = ord("["), at + 1
                out[at], at, inside = ord("{"), at + 1, field.value
                while inside < field.end:
                    part = wire.read_field(data, inside, field.end)
                    name, inside = part.tag >> 3, part.end
                    at = _put_member(out, at, _PROOF_NAMES + name, name == _PROOF_TIME, data, part)
                out[at - 1], out[at], at = ord("}"), ord(","), at + 1
            elif number == COUNT:
                digits = 1
                while field.value >= 10**digits:
                    digits += 1
                at = _put_digits(out, _put_name(out, at, number), field.value, digits)
            else:
                if previous == INFLUENCERS:
                    out[at - 1], out[at], at = ord("]"), ord(","), at + 1
                at = _put_member(out, at, number, number == WHEN, data, field)
            previous = number
        out[at], bounds[i + 1] = ord("}"), at + 1
    return out[: bounds[-1]], bounds
