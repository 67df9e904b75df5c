"""Conversion between JSON, in protobuf's standard mapping, and serialized messages."""

import json
from typing import Any

from google.protobuf import json_format, message_factory
from google.protobuf.descriptor import FieldDescriptor

from recservice.errors import InvalidInputError
from recservice.limits import MAX_JSON_DEPTH

_TOO_DEEP = f"The JSON is nested deeper than the limit of {MAX_JSON_DEPTH}."
_MAX_QUOTED_CHARACTERS = 400


def request_from(descriptor: Any, body: bytes) -> bytes:
    """The serialized request for a JSON body. An empty body is an empty request."""
    try:
        fields = json.loads(body or b"{}")
    except RecursionError:
        raise InvalidInputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InvalidInputError(f"The body is not JSON: {error}.") from None
    if not isinstance(fields, dict):
        raise InvalidInputError("The body must be a JSON object.")
    try:
        message = message_factory.GetMessageClass(descriptor)()
        json_format.ParseDict(_with_string_ids(descriptor, fields, 1), message)
        return bytes(message.SerializeToString())
    except (json_format.ParseError, UnicodeError, OverflowError, SystemError) as error:
        reason = " ".join(str(error).split())[:_MAX_QUOTED_CHARACTERS]
        reason = reason.encode(errors="backslashreplace").decode()
        raise InvalidInputError(f"The body is not a {descriptor.name}: {reason}") from None


def _with_string_ids(descriptor: Any, value: Any, depth: int, is_string_field: bool = False) -> Any:
    """A copy of the JSON value in which the integers in string fields have become strings.

    As everywhere in the API, an integer id stands for its decimal form. This also checks the depth.
    """
    if isinstance(value, list | dict) and depth > MAX_JSON_DEPTH:
        raise InvalidInputError(_TOO_DEEP)
    if isinstance(value, list):
        return [_with_string_ids(descriptor, each, depth + 1, is_string_field) for each in value]
    if not isinstance(value, dict):
        return str(value) if is_string_field and type(value) is int else value
    converted = {}
    for name, each in value.items():
        field = (
            descriptor
            and name.isascii()
            and (
                descriptor.fields_by_name.get(name) or descriptor.fields_by_camelcase_name.get(name)
            )
        )
        is_id = bool(field) and field.type == FieldDescriptor.TYPE_STRING
        converted[name] = _with_string_ids(field and field.message_type, each, depth + 1, is_id)
    return converted


def json_of(descriptor: Any, data: bytes) -> dict[str, Any]:
    """A serialized message as JSON, with the proto files' field names and with zero values."""
    return json_format.MessageToDict(
        message_factory.GetMessageClass(descriptor).FromString(data),
        preserving_proto_field_name=True,
        always_print_fields_with_no_presence=True,
    )
