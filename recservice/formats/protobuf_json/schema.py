"""A message's descriptor as a table that a kernel can read.

A message is a run of rows: one for each field, and then a row of the kind `END`. An enum is a run
too, with a row for each of its values. The outermost message starts at row 0.
"""

import json
from typing import Any, NamedTuple

import numpy as np
from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from recservice.kernels.compiler import I64, U8

# The columns of a row. A text is a range of `Schema.texts`: the key runs from KEY to DEFAULT, and
# the default from DEFAULT to TEXTS_END. CHILD is the first row of the field's message or enum.
NUMBER, KIND, IS_REPEATED, CHILD, KEY, DEFAULT, TEXTS_END = range(7)

END, STRING, BOOL, INT32, INT64, UINT64, DOUBLE, ENUM, TIMESTAMP, MESSAGE, OTHER = range(11)

_SCALAR_KINDS = {
    FieldDescriptor.TYPE_STRING: STRING,
    FieldDescriptor.TYPE_BOOL: BOOL,
    FieldDescriptor.TYPE_INT32: INT32,
    FieldDescriptor.TYPE_UINT32: INT32,
    FieldDescriptor.TYPE_INT64: INT64,
    FieldDescriptor.TYPE_UINT64: UINT64,
    FieldDescriptor.TYPE_DOUBLE: DOUBLE,
    FieldDescriptor.TYPE_ENUM: ENUM,
}


class Schema(NamedTuple):
    rows: I64
    texts: U8
    """Each field's key with its colon, and what to write if the field is absent."""


def fields_of(message: Message) -> dict[str, Any]:
    """The message as JSON, by protobuf's own converter. It defines what the kernel must write."""
    return json_format.MessageToDict(
        message, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
    )


def schema_of(descriptor: Any) -> Schema:
    rows, texts = list[list[int]](), bytearray()
    first_rows, children, pending = dict[Any, int](), dict[int, Any](), [descriptor]

    def add_row(number: int, kind: int, is_repeated: bool, key: str, default: str = "") -> None:
        bounds = [len(texts), len(texts) + len(key), len(texts) + len(key) + len(default)]
        rows.append([number, kind, is_repeated, 0, *bounds])
        texts.extend(f"{key}{default}".encode("ascii"))

    while pending:
        if (described := pending.pop()) in first_rows:
            continue
        first_rows[described] = len(rows)
        for value in getattr(described, "values", ()):
            add_row(value.number, ENUM, False, f'"{value.name}"')
        for field in getattr(described, "fields", ()):
            if (kind := _kind_of(field)) in (ENUM, MESSAGE):
                children[len(rows)] = child = field.enum_type or field.message_type
                pending.append(child)
            add_row(field.number, kind, field.is_repeated, f'"{field.name}":', _default_of(field))
        add_row(0, END, False, "")
    for row, child in children.items():
        rows[row][CHILD] = first_rows[child]
    return Schema(np.array(rows, np.int64), np.frombuffer(bytes(texts), np.uint8))


def _kind_of(field: Any) -> int:
    """OTHER stands for all that the kernel leaves to protobuf's converter."""
    if (message := field.message_type) is None:
        return _SCALAR_KINDS.get(field.type, OTHER)
    if message.full_name == "google.protobuf.Timestamp":
        return TIMESTAMP
    has_own_form = message.full_name.startswith("google.") or message.GetOptions().map_entry
    return OTHER if has_own_form or _contains(message, field.containing_type) else MESSAGE


def _contains(message: Any, wanted: Any) -> bool:
    """The kernel keeps its state by row, so it cannot be inside one type of message twice."""
    seen, pending = set(), [message]
    while pending:
        if (each := pending.pop()) not in seen:
            seen.add(each)
            pending += [field.message_type for field in each.fields if field.message_type]
    return wanted in seen


def _default_of(field: Any) -> str:
    defaults = fields_of(GetMessageClass(field.containing_type)())
    return f'"{field.name}":{json.dumps(defaults[field.name])},' if field.name in defaults else ""
