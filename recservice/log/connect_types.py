"""Kafka Connect's logical types: values such as decimals and dates that only a schema explains.

JSON has a decimal as the base64 of its digits, and a date as a number of days. Where the record
carries its schema they are converted. Where it does not, they can only be suspected, and refused.
"""

import binascii
from collections.abc import Callable
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

TYPED = "[typed]"
"""A key of records whose values were converted by their schema. No path can reach it."""

DECIMAL_REMEDY = "Set the connector's decimal.handling.mode to string"
DATE_REMEDY = "Set the connector's time.precision.mode to isostring"
MAX_DAYS = 100_000
"""As days this is the year 2243. As seconds it is the second day of 1970, which no row has."""

_EPOCH = datetime.fromisoformat("1970-01-01T00:00:00Z")
_MAX_DECIMAL_BYTES = 256
_MAX_SCALE = 1000
_UNREADABLE = b""  # The mapper refuses binary values, but only in the fields that it reads.

_Schema = dict[str, Any]


def converted(value: Any, schema: Any) -> Any:
    """The value with each logical type in it as a number or a string. Objects change in place."""
    if value is None or type(schema) is not dict:
        return value
    name = schema.get("name")
    if type(name) is str and (convert := _CONVERTERS.get(name)):
        try:
            return convert(value, schema)
        except (ValueError, TypeError, KeyError, OverflowError):
            return _UNREADABLE
    if type(value) is dict and type(fields := schema.get("fields")) is list:
        for field in fields:
            is_plain = type(field) is not dict or (
                "name" not in field and field.get("type") not in ("struct", "array", "map")
            )
            if not is_plain and type(key := field.get("field")) is str and key in value:
                value[key] = converted(value[key], field)
    elif type(value) is dict and "values" in schema:
        return {key: converted(each, schema["values"]) for key, each in value.items()}
    elif type(value) is list:
        return [converted(each, schema.get("items")) for each in value]
    return value


def _decimal(value: Any, schema: _Schema) -> Any:
    if type(value) is not str:  # The converter's decimal.format is NUMERIC.
        return value
    return _scaled(value, int(schema["parameters"]["scale"]))


def _scaled(base64: str, scale: int) -> int | str:
    """An integer, or else the text that the database would print, such as `2.50`."""
    digits = binascii.a2b_base64(base64, strict_mode=True)
    if not 0 < len(digits) <= _MAX_DECIMAL_BYTES or abs(scale) > _MAX_SCALE:
        raise ValueError
    number = Decimal(f"{int.from_bytes(digits, signed=True)}E{-scale}")
    return int(number) if scale <= 0 else f"{number:f}"


def _date(days: Any, _: _Schema) -> Any:
    # A zero stays a zero here and in timestamps, since `retract_if_set` takes it for "not set".
    return days and (date(1970, 1, 1) + timedelta(days=days)).isoformat()


def _timestamp(per_second: int) -> Callable[[Any, _Schema], Any]:
    """The unit of a bare number is told from its size, which fails for times near 1970."""

    def convert(number: Any, _: _Schema) -> Any:
        if type(number) is not int or number == 0 or 10**9 <= number // per_second < 10**10:
            return number
        return (_EPOCH + timedelta(microseconds=number * 10**6 // per_second)).isoformat()

    return convert


def _time_of_day(per_second: int) -> Callable[[Any, _Schema], Any]:
    """As text it is refused as an event's time, rather than taken for a moment in 1970."""
    return lambda number, _: str(timedelta(seconds=number / per_second))


_CONVERTERS: dict[str, Callable[[Any, _Schema], Any]] = {
    "org.apache.kafka.connect.data.Decimal": _decimal,
    "org.apache.kafka.connect.data.Date": _date,
    "org.apache.kafka.connect.data.Time": _time_of_day(1000),
    "org.apache.kafka.connect.data.Timestamp": _timestamp(1000),
    "io.debezium.data.VariableScaleDecimal": lambda value, _: _scaled(
        value["value"], int(value["scale"])
    ),
    "io.debezium.time.Date": _date,
    "io.debezium.time.Time": _time_of_day(1000),
    "io.debezium.time.MicroTime": _time_of_day(10**6),
    "io.debezium.time.NanoTime": _time_of_day(10**9),
    "io.debezium.time.Timestamp": _timestamp(1000),
    "io.debezium.time.MicroTimestamp": _timestamp(10**6),
    "io.debezium.time.NanoTimestamp": _timestamp(10**9),
}


def looks_like_decimal(value: object) -> bool:
    """Whether a value without a schema is most likely an encoded decimal.

    Base64 without padding, such as `AYag`, cannot be told from a name, and passes for one.
    """
    if type(value) is dict:
        return value.keys() == {"scale", "value"}
    if type(value) is not str or not value.endswith("="):
        return False
    try:
        digits = binascii.a2b_base64(value, strict_mode=True)
    except ValueError:
        return False
    # Some ids really are base64: of a text such as `User:12`, or of a UUID's 16 bytes.
    is_text = len(digits) > 4 and digits.isascii() and digits.decode().isprintable()
    return len(digits) < 16 and not is_text
