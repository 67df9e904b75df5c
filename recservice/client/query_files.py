"""Standing queries as people write them: in TOML or JSON, with friendly spellings."""

import json
import os
import tomllib
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.json_format import MessageToDict

from recservice.errors import InvalidInputError, about
from recservice.times import parse_span
from recservice.v1.standing_pb2 import StandingQuery

QuerySource = StandingQuery | Mapping[str, Any] | os.PathLike[str] | str
"""The message, its fields as in a file, or the path of a file."""

_SCALAR_TYPES = {
    FieldDescriptor.TYPE_STRING: (str, "text in quotes"),
    FieldDescriptor.TYPE_BOOL: (bool, "true or false"),
    FieldDescriptor.TYPE_UINT32: (int, "a whole number"),
}


def standing_query(source: QuerySource) -> StandingQuery:
    """Builds the message. This checks the names and types of fields; the server checks the rest."""
    if isinstance(source, StandingQuery):
        return source
    if isinstance(source, Mapping):
        return StandingQuery(**_fields(StandingQuery.DESCRIPTOR, source, ""))
    with about(source):
        return StandingQuery(**_fields(StandingQuery.DESCRIPTOR, _read(Path(source)), ""))


def _read(path: Path) -> Any:
    try:
        text = path.read_text("utf-8-sig")
        return json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except OSError as error:
        raise InvalidInputError(f"it cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"it is not valid TOML or JSON in UTF-8: {error}.") from None


def _fields(descriptor: Any, given: Any, where: str) -> dict[str, Any]:
    """Returns the constructor's arguments for the message that `descriptor` describes.

    `where` is the path of that message within the query, for errors.
    """
    if not isinstance(given, Mapping):
        raise InvalidInputError(f"{where.rstrip('.')}: it must be a table of fields.")
    fields = {}
    for name, value in given.items():
        field = descriptor.fields_by_name.get(name) or descriptor.fields_by_camelcase_name.get(name)
        if field is None:
            known = ", ".join(descriptor.fields_by_name)
            raise InvalidInputError(f"{where}{name}: there is no such field. Known there: {known}.")
        if value is None:
            continue
        if not field.is_repeated:
            fields[field.name] = _value(field, value, where + name)
        elif isinstance(value, list | tuple):
            fields[field.name] = [
                _value(field, v, f"{where}{name}[{i}]") for i, v in enumerate(value)
            ]
        else:
            form = f"[[{name}]]" if field.message_type else f'{name} = ["like"]'
            raise InvalidInputError(f"{where}{name}: it must be a list, written like {form}.")
    return fields


def _value(field: FieldDescriptor, value: Any, where: str) -> Any:
    if field.enum_type:
        names = [each.name for each in field.enum_type.values[1:]]
        for name in names:
            if value in (name, _short_name(name)):
                return name
        choices = ", ".join(map(_short_name, names))
        raise InvalidInputError(f"{where}: {value!r} is not one of: {choices}.")
    if field.message_type and field.message_type.name == "Duration":
        with about(where):
            return value if isinstance(value, timedelta) else parse_span(str(value))
    if field.message_type:
        return _fields(field.message_type, value, where + ".")
    kind, description = _SCALAR_TYPES[field.type]
    if type(value) is not kind or (isinstance(value, int) and not 0 <= value < 2**32):
        raise InvalidInputError(f"{where}: it must be {description}, not {value!r}.")
    return value


def _short_name(enum_name: str) -> str:
    """The spelling of an enum's value in a file: "anyone" for WHO_ANYONE."""
    return enum_name.partition("_")[2].lower()


def as_toml(query: StandingQuery) -> str:
    """Returns the text of a TOML file that reads back as this query."""

    def lines(fields: Mapping[str, Any]) -> list[str]:
        values = {
            key: _short_name(v) if key in ("who", "format") else v for key, v in fields.items()
        }
        return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]

    fields = MessageToDict(query, preserving_proto_field_name=True)
    tables = [
        ("[trigger]", fields.pop("trigger")),
        *(("[[require]]", each) for each in fields.pop("require", [])),
        ("[output]", fields.pop("output")),
    ]
    parts = [lines(fields), *([title, *lines(table)] for title, table in tables)]
    return "\n\n".join(map("\n".join, parts))
