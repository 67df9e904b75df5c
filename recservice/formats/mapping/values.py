"""Converts the value at a mapping's path to an id, a weight, a sequence number or a time.

A value of the wrong type raises BadRecordError. Sizes and ranges are checked later, by
`events/parsing.py`, so a value that is beyond a limit is only clamped to just beyond that limit.
"""

import math
import re
from datetime import datetime
from decimal import Decimal

from recservice.limits import MAX_ID_BYTES, MAX_TIME_MS, MIN_TIME_MS
from recservice.times import MIN_EPOCH_MS, MIN_EPOCH_NS, MIN_EPOCH_US, to_ms

_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
_INTEGER = re.compile(r"-?[0-9]{1,19}")
_DATE_IN_UTC = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}Z")  # As Debezium writes a date.
_KINDS = {
    bool: "true or false",
    float: "a floating-point number",
    list: "a list",
    dict: "an object",
    bytes: "binary",
}


class BadRecordError(Exception):
    """A record cannot be read. The message is the reason."""


def as_text(value: object, path: str) -> bytes:
    if type(value) is str or type(value) is int:
        return str(value).encode()[: MAX_ID_BYTES + 1]
    raise BadRecordError(f"{path} is {_KINDS[type(value)]}, not a string or an integer")


def as_weight(value: object, path: str) -> float:
    if type(value) is float:
        return value
    if type(value) is int or (type(value) is str and _NUMBER.fullmatch(value)):
        return float(Decimal(value))  # Unlike `float` alone, this takes an integer of any size.
    raise BadRecordError(f"{path} is not a number")


def as_sequence(value: object, path: str) -> int:
    if type(value) is str and _INTEGER.fullmatch(value):
        value = int(value)
    if type(value) is int and abs(value) < 2**63:
        return value
    raise BadRecordError(f"{path} is not an integer of up to 63 bits, as a sequence must be")


def as_time_ms(value: object, path: str) -> int:
    if type(value) is int:
        # The fast path, for the two usual units: milliseconds and microseconds.
        if MIN_EPOCH_MS <= value < MIN_EPOCH_US:
            return value
        return value // 1000 if MIN_EPOCH_US <= value < MIN_EPOCH_NS else _epoch_ms(value)
    if type(value) is str and not _NUMBER.fullmatch(value):
        try:
            return to_ms(datetime.fromisoformat(value))
        except ValueError:
            if _DATE_IN_UTC.fullmatch(value):
                return as_time_ms(value.removesuffix("Z"), path)
    elif type(value) is str or (type(value) is float and math.isfinite(value)):
        return _epoch_ms(Decimal(str(value)))
    raise BadRecordError(f"{path} is not an ISO 8601 time or an epoch number")


def _epoch_ms(number: int | Decimal) -> int:
    """An epoch number as milliseconds. The number's size tells its unit."""
    size = abs(int(number))
    if size < MIN_EPOCH_US:
        unit_ns = 10**9 if size < MIN_EPOCH_MS else 10**6
    else:
        unit_ns = 1000 if size < MIN_EPOCH_NS else 1
    return min(max(math.floor(number * unit_ns) // 10**6, MIN_TIME_MS - 1), MAX_TIME_MS + 1)
