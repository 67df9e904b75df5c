"""Avro's logical types and Kafka Connect's named types, as values that a mapping reads exactly.

fastavro's own conversions do not serve: they refuse a whole record for one date that Python cannot
hold, even in a field that no mapping reads, and they know nothing of Kafka Connect.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from recservice.times import MIN_EPOCH_MS, MIN_EPOCH_US, format_time

Convert = Callable[[Any], Any]

_MILLISECOND_NS = 10**6
_DAY_NS = 86_400 * 10**9
_TIMESTAMP_UNITS_NS = {
    "timestamp-millis": _MILLISECOND_NS,
    "timestamp-micros": 1000,
    "timestamp-nanos": 1,
    "local-timestamp-millis": _MILLISECOND_NS,
    "local-timestamp-micros": 1000,
    "local-timestamp-nanos": 1,
    "org.apache.kafka.connect.data.Timestamp": _MILLISECOND_NS,
    "io.debezium.time.Timestamp": _MILLISECOND_NS,
    "io.debezium.time.MicroTimestamp": 1000,
    "io.debezium.time.NanoTimestamp": 1,
}
_TIME_OF_DAY_UNITS_NS = {
    "time-millis": _MILLISECOND_NS,
    "time-micros": 1000,
    "org.apache.kafka.connect.data.Time": _MILLISECOND_NS,
    "io.debezium.time.Time": _MILLISECOND_NS,
    "io.debezium.time.MicroTime": 1000,
    "io.debezium.time.NanoTime": 1,
}
_DATES = ("date", "org.apache.kafka.connect.data.Date", "io.debezium.time.Date")

# A mapping tells the unit of a number by its size. Milliseconds, microseconds and nanoseconds are
# all told correctly from 1973 to the year 5138, and as far before 1970.
_FIRST_UNAMBIGUOUS_NS = MIN_EPOCH_MS * _MILLISECOND_NS
_FIRST_AMBIGUOUS_NS = MIN_EPOCH_US * _MILLISECOND_NS

_MAX_DECIMAL_BYTES = 256  # Python takes quadratic time to write out the digits of an integer.
_MAX_SCALE = 1000
_MAX_DIGITS_IN_TEXT = 30  # On each side of the point. A mapping reads no longer number from text.


def converter_for(schema: Mapping[str, Any]) -> Convert | None:
    """The conversion for a schema's values, or None if they stay as they are.

    Avro requires that a logical type is ignored if it is unknown, or is on the wrong base type.
    """
    kind = schema["type"]
    for name in (str(schema.get("logicalType")), str(schema.get("connect.name"))):
        if name in _TIMESTAMP_UNITS_NS and kind == "long":
            return partial(_timestamp, _TIMESTAMP_UNITS_NS[name])
        if name in _TIME_OF_DAY_UNITS_NS and kind in ("int", "long"):
            return partial(_time_of_day, _TIME_OF_DAY_UNITS_NS[name])
        if name in _DATES and kind == "int":
            return _date
        if name == "uuid" and kind == "fixed" and schema["size"] == 16:
            return lambda value: str(UUID(bytes=value))
        if name == "decimal" and kind in ("bytes", "fixed"):
            return partial(_decimal, schema.get("scale", 0))
        if name == "org.apache.kafka.connect.data.Decimal" and kind == "bytes":
            with suppress(KeyError, TypeError, ValueError):
                return partial(_decimal, int(schema["connect.parameters"]["scale"]))
        if name == "io.debezium.data.VariableScaleDecimal" and kind == "record":
            return lambda record: _decimal(record.get("scale"), record.get("value"))
    return None


def _timestamp(unit_ns: int, count: int) -> int | str:
    """A value from which a mapping reads the right time.

    That is the number itself wherever its size tells its unit correctly, since that is the
    cheapest. Otherwise it is nanoseconds for a larger number, and ISO 8601 text for a smaller one.
    """
    time_ns = count * unit_ns
    if _FIRST_UNAMBIGUOUS_NS <= abs(time_ns) < _FIRST_AMBIGUOUS_NS or count == 0:
        return count
    if abs(time_ns) >= _FIRST_AMBIGUOUS_NS:
        return time_ns
    return format_time(time_ns // _MILLISECOND_NS)


def _time_of_day(unit_ns: int, count: int) -> str:
    """As text it is refused as an event's time, rather than taken for a moment in 1970."""
    return str(timedelta(microseconds=count * unit_ns % _DAY_NS // 1000))


def _date(days: int) -> int | str:
    try:
        return (date(1970, 1, 1) + timedelta(days)).isoformat()
    except OverflowError:
        return days * _DAY_NS  # A mapping reads this as a time that is out of range.


def _decimal(scale: object, unscaled: object) -> object:
    """The decimal as an integer, as text, or as a float if it has too many digits for text.

    A whole number is an integer at any scale, so that widening a column changes no id.
    """
    if type(scale) is not int or abs(scale) > _MAX_SCALE:
        return unscaled
    if type(unscaled) is not bytes or len(unscaled) > _MAX_DECIMAL_BYTES:
        return unscaled
    digits = int.from_bytes(unscaled, signed=True)
    text = format(Decimal(f"{digits}e{-scale}"), "f")
    whole, _, fraction = text.partition(".")
    if not (fraction := fraction.rstrip("0")):
        return int(whole)
    if max(len(whole), len(fraction)) > _MAX_DIGITS_IN_TEXT:
        return float(text)
    return f"{whole}.{fraction}"
