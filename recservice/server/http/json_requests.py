"""From a request in JSON to the serialized message.

It takes protobuf's standard mapping, and also what files and flags take: an integer for an id, "1h"
for a span, and "salsa" for ALGORITHM_SALSA.
"""

import itertools
import json
import re
from contextlib import suppress
from functools import cache
from typing import Any

from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.duration_pb2 import Duration
from google.protobuf.message_factory import GetMessageClass

from recservice.errors import InvalidInputError, about
from recservice.fields import enum_spellings
from recservice.limits import MAX_JSON_DEPTH, within_limit
from recservice.times import parse_span

_TOO_DEEP = f"The JSON is nested deeper than the limit of {MAX_JSON_DEPTH}."
_MAX_QUOTED_CHARACTERS = 400
_STANDARD_SPAN = re.compile(r"[^a-z]*s")  # A number of seconds. Protobuf checks the rest.
# By a field's type and whether it is repeated.
_PLAIN_TYPES: dict[tuple[int, bool], type] = {
    (FieldDescriptor.TYPE_STRING, False): str,
    (FieldDescriptor.TYPE_STRING, True): list,
    (FieldDescriptor.TYPE_BOOL, False): bool,
    (FieldDescriptor.TYPE_UINT32, False): int,
}


def request_from(descriptor: Any, body: bytes, max_objects: int) -> bytes:
    """The serialized request for a JSON body. An empty body is an empty request."""
    fields = _parsed(body or b"{}", max_objects)
    if not isinstance(fields, dict):
        raise InvalidInputError("The body must be a JSON object.")
    try:
        if _are_plain(descriptor, fields):
            with suppress(ValueError):  # For a number out of range, or text that is not Unicode.
                return bytes(GetMessageClass(descriptor)(**fields).SerializeToString())
        message = GetMessageClass(descriptor)()
        _standardize(descriptor, fields, 1)
        json_format.ParseDict(fields, message)
        return bytes(message.SerializeToString())
    except (json_format.ParseError, UnicodeError, OverflowError, SystemError) as error:
        reason = " ".join(str(error).split())[:_MAX_QUOTED_CHARACTERS]
        reason = reason.encode(errors="backslashreplace").decode()
        raise InvalidInputError(f"The body is not a {descriptor.name}: {reason}") from None


def _parsed(body: bytes, max_objects: int) -> Any:
    counter = itertools.count(1)

    def counted(fields: dict[str, Any]) -> dict[str, Any]:
        within_limit("Objects in an HTTP body", next(counter), max_objects)
        return fields

    try:
        return json.loads(body, object_hook=counted if len(body) > max_objects else None)
    except RecursionError:
        raise InvalidInputError(_TOO_DEEP) from None
    except InvalidInputError:
        raise
    except ValueError as error:
        raise InvalidInputError(f"The body is not JSON: {error}.") from None


def _are_plain(descriptor: Any, fields: dict[str, Any]) -> bool:
    """Whether a message's constructor can take these as they are. That is much quicker."""
    types = _plain_types(descriptor)
    for key, value in fields.items():
        if type(value) is not types.get(key):
            return False
        if type(value) is list and not all(type(each) is str for each in value):
            return False
    return True


@cache
def _plain_types(descriptor: Any) -> dict[str, type]:
    """A field of a oneof is left out, since the constructor would let a second one replace it."""
    return {
        field.name: kind
        for field in descriptor.fields
        if (kind := _PLAIN_TYPES.get((field.type, field.is_repeated)))
        and not (field.containing_oneof and len(field.containing_oneof.fields) > 1)
    }


@cache
def _fields_by_key(descriptor: Any) -> dict[str, Any]:
    fields = descriptor.fields if descriptor else ()
    return {key: field for field in fields for key in (field.name, field.json_name)}


def _standardize(descriptor: Any, fields: dict[str, Any], depth: int) -> None:
    """Put each value into the standard mapping's form, in place. This also checks the depth."""
    known = _fields_by_key(descriptor)
    for key, value in fields.items():
        fields[key] = _standard_value(known.get(key), value, depth + 1)


def _standard_value(field: Any, value: Any, depth: int) -> Any:
    """`field` is None if the message has no such field. Protobuf then gives the error."""
    if isinstance(value, list | dict):
        if depth > MAX_JSON_DEPTH:
            raise InvalidInputError(_TOO_DEEP)
        if isinstance(value, dict):
            _standardize(field and field.message_type, value, depth)
        else:
            for index, each in enumerate(value):
                value[index] = _standard_value(field, each, depth + 1)
    elif field and type(value) is int and field.type == field.TYPE_STRING:
        return str(value)
    elif field and isinstance(value, str):
        if field.enum_type:
            return _enum_name(field, value)
        if field.message_type is Duration.DESCRIPTOR and not _STANDARD_SPAN.fullmatch(value):
            with about(field.name):
                return f"{parse_span(value[:_MAX_QUOTED_CHARACTERS]).total_seconds():.6f}s"
    return value


def _enum_name(field: Any, value: str) -> str:
    spellings = enum_spellings(field.enum_type)
    if name := spellings.get(value.replace("_", "-")):
        return name
    if (value.isascii() and value in field.enum_type.values_by_name) or value.isdecimal():
        return value
    raise InvalidInputError(f"{field.name}: {value[:80]!r} is none of: {', '.join(spellings)}.")
