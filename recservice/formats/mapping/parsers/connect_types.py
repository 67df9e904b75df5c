"""Kafka Connect's logical types: values such as decimals and dates that only a schema explains.

JSON has a decimal as the base64 of its digits, and a date as a number of days. Where the record
carries its schema they are converted. Where it does not, they can only be suspected, and refused.
"""

import binascii
from functools import lru_cache
from typing import Any

from recservice.formats.mapping.parsers.avro_logical_types import Convert, converter_for

TYPED = "[typed]"
"""A key that marks a record whose values were converted by its schema. No path can name it."""

DECIMAL_REMEDY = "Set the connector's decimal.handling.mode to string"
DATE_REMEDY = "Set the connector's time.precision.mode to isostring"
MAX_DAYS = 100_000
"""A time below this is taken for a number of days.

As days this is the year 2243. As seconds it is the second day of 1970, which no real row has.
"""

_AVRO_TYPES = {"int32": "int", "int64": "long", "bytes": "bytes", "struct": "record"}
_CONTAINERS = "struct", "array", "map"
_UNREADABLE = b""  # The mapper refuses binary values, but only in the fields that it reads.


def converted(value: Any, schema: Any) -> Any:
    """The value with each logical type in it as a number or a string. Objects change in place."""
    if value is None or type(schema) is not dict:
        return value
    name, kind = schema.get("name"), schema.get("type")
    if type(name) is str and type(kind) is str:
        try:
            scale = (schema.get("parameters") or {}).get("scale")
            if convert := _converter_for(name, kind, scale):
                return convert(_as_in_avro(value, kind))
        except ValueError, TypeError, KeyError, AttributeError, OverflowError:
            return _UNREADABLE
    if type(value) is dict and type(fields := schema.get("fields")) is list:
        for field in fields:
            if type(field) is dict and ("name" in field or field.get("type") in _CONTAINERS):
                key = field.get("field")
                if type(key) is str and key in value:
                    value[key] = converted(value[key], field)
    elif type(value) is dict and "values" in schema:
        return {key: converted(each, schema["values"]) for key, each in value.items()}
    elif type(value) is list:
        return [converted(each, schema.get("items")) for each in value]
    return value


@lru_cache(maxsize=64)  # Every record repeats its schema.
def _converter_for(name: str, kind: str, scale: str | None) -> Convert | None:
    """The same conversions as for Avro, so that a column reads the same in both formats."""
    named = {"connect.name": name, "connect.parameters": {"scale": scale}}
    return converter_for({"type": _AVRO_TYPES.get(kind), **named})


def _as_in_avro(value: Any, kind: str) -> Any:
    """The value as an Avro reader would give it. Raises TypeError if it is not of its kind.

    JSON has bytes as base64. With decimal.format=NUMERIC a decimal is a number instead.
    """
    # Python would multiply a text or a list by the unit, and so repeat it up to a million times.
    if kind in ("int32", "int64") and type(value) not in (int, float):
        raise TypeError(kind)
    if kind == "bytes" and type(value) is str:
        return binascii.a2b_base64(value, strict_mode=True)
    if kind == "struct":
        return value | {"value": _as_in_avro(value["value"], "bytes")}
    return value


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
