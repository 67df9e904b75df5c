"""Between protobuf's JSON mapping and serialized messages."""

import json
from typing import Any

from google.protobuf import json_format, message_factory
from google.protobuf.descriptor import FieldDescriptor

from recservice.errors import InvalidInputError
from recservice.limits import MAX_JSON_DEPTH

_TOO_DEEP = f"The JSON is nested deeper than the limit of {MAX_JSON_DEPTH}."
_QUOTED = 400


def request_from(kind: Any, body: bytes) -> bytes:
    """`kind` is the message's descriptor. An empty body is an empty request."""
    try:
        fields = json.loads(body or b"{}")
    except RecursionError:
        raise InvalidInputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InvalidInputError(f"The body is not JSON: {error}.") from None
    if not isinstance(fields, dict):
        raise InvalidInputError("The body must be a JSON object.")
    try:
        message = message_factory.GetMessageClass(kind)()
        return bytes(json_format.ParseDict(_with_ids(kind, fields, 1), message).SerializeToString())
    except (json_format.ParseError, UnicodeError, OverflowError, SystemError) as error:
        said = " ".join(str(error).split())[:_QUOTED].encode(errors="backslashreplace").decode()
        raise InvalidInputError(f"The body is not a {kind.name}: {said}") from None


def _with_ids(kind: Any, value: Any, depth: int, is_text: bool = False) -> Any:
    """An integer stands for its decimal form, as everywhere."""
    if isinstance(value, list | dict) and depth > MAX_JSON_DEPTH:
        raise InvalidInputError(_TOO_DEEP)
    if isinstance(value, list):
        return [_with_ids(kind, each, depth + 1, is_text) for each in value]
    if not isinstance(value, dict):
        return str(value) if is_text and type(value) is int else value
    found = {}
    for name, each in value.items():
        field = (
            kind
            and name.isascii()
            and (kind.fields_by_name.get(name) or kind.fields_by_camelcase_name.get(name))
        )
        is_id = bool(field) and field.type == FieldDescriptor.TYPE_STRING
        found[name] = _with_ids(field and field.message_type, each, depth + 1, is_id)
    return found


def json_of(kind: Any, data: bytes) -> dict[str, Any]:
    """With the fields' names as the proto files have them, and none left out for being zero."""
    return json_format.MessageToDict(
        message_factory.GetMessageClass(kind).FromString(data),
        preserving_proto_field_name=True,
        always_print_fields_with_no_presence=True,
    )
