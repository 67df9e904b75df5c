"""A team's own Avro records, each read with the schema that it was written with."""

import json
from collections.abc import Sequence
from functools import partial
from io import BytesIO
from typing import Any

from fastavro import parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS

from recservice.formats.mapping.parsers.avro_limits import AvroLimits
from recservice.formats.mapping.parsers.avro_logical_types import converter_for
from recservice.formats.mapping.values import BadRecordError
from recservice.quoting import shorten

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")

# fastavro lets a program register logical types. Ours calls the function that is stored in the
# type's schema under this same key. So values are converted as they are read, in whichever branch
# of a union.
_CONVERTED = "recservice.converted"


def _convert(value: Any, schema: Any, _reader_schema: Any) -> Any:
    return schema[_CONVERTED](value)


for _kind in ("int", "long", "bytes", "fixed", "record"):
    LOGICAL_READERS[f"{_kind}-{_CONVERTED}"] = _convert


class AvroReader:
    """Reads the records of one schema. Any thread may call it.

    The constructor raises BadRecordError if the schema is not valid Avro. `references` are the
    schemas that `text` refers to, directly or not, with dependencies first.
    """

    def __init__(self, schema_id: int, text: str, references: Sequence[str]) -> None:
        self._schema_id = schema_id
        named: dict[str, Any] = {}
        try:
            for reference in references:
                parse_schema(_prepare(json.loads(reference)), named)
            own = _prepare(json.loads(text))
            # fastavro parses a schema again for each body, unless the schema is a record.
            self._is_wrapped = not (isinstance(own, dict) and own["type"] == "record")
            self._schema = parse_schema(_wrap(own) if self._is_wrapped else own, named)
            self._limits = AvroLimits(self._schema, named)
        except Exception as error:  # fastavro raises errors of many kinds.
            why = f"{type(error).__name__}: {shorten(str(error))}"
            raise BadRecordError(f"its schema {schema_id} is not valid Avro ({why})") from None

    def read(self, body: bytes) -> dict[str, Any] | None:
        stream = BytesIO(body)
        try:
            if len(body) > self._limits.max_unchecked_bytes:
                self._limits.check(body)
            record: Any = schemaless_reader(stream, self._schema)
        except EOFError, LookupError, OverflowError, TypeError, ValueError:
            raise self._schema_mismatch("it is cut short or damaged") from None
        if stream.tell() < len(body):
            raise self._schema_mismatch("bytes are left over")
        if self._is_wrapped:
            record = record["value"]
        if record is None or type(record) is dict:
            return record
        raise BadRecordError(f"by its schema {self._schema_id}, it is not an Avro record")

    def _schema_mismatch(self, why: str) -> BadRecordError:
        return BadRecordError(f"it does not fit its Avro schema {self._schema_id}: {why}")


def _wrap(schema: Any) -> dict[str, Any]:
    """A record schema with the given schema as its only field. Both have the same encoding."""
    return {"type": "record", "name": "_RecService", "fields": [{"name": "value", "type": schema}]}


def _prepare(schema: Any) -> Any:
    """The schema reduced to what reading needs, with our conversions for its logical types.

    Defaults play no part in reading. They are removed, since fastavro refuses some that Java
    accepts.
    """
    if isinstance(schema, str):
        return schema
    if isinstance(schema, list):
        branches = list(map(_prepare, schema))
        if any(isinstance(branch, list) for branch in branches):
            raise ValueError("a union is directly inside a union")
        return branches
    kind, convert = schema["type"], converter_for(schema)
    own = {key: schema[key] for key in ("type", "name", "namespace") if key in schema}
    if kind in ("record", "error"):
        fields = schema["fields"]
        own["type"] = "record"
        own["fields"] = [{"name": each["name"], "type": _prepare(each["type"])} for each in fields]
        if not convert and (aliases := _aliases(fields)):
            convert = partial(_add_aliases, aliases)
    elif kind == "array":
        own["items"] = _prepare(schema["items"])
    elif kind == "map":
        own["values"] = _prepare(schema["values"])
    elif kind == "enum":
        own["symbols"] = schema["symbols"]
    elif kind == "fixed":
        if type(schema["size"]) is not int or schema["size"] < 0:
            raise ValueError("the size of a fixed is not a count")
        own["size"] = schema["size"]
    elif not convert:
        return _prepare(kind)
    if str(own.get("name")).rpartition(".")[2] in _PRIMITIVES and kind not in _PRIMITIVES:
        raise ValueError("a type has the name of a primitive type")
    return own | {"logicalType": _CONVERTED, _CONVERTED: convert} if convert else own


def _aliases(fields: Sequence[Any]) -> dict[str, str]:
    """The present name for each former name, except for former names that a field still has."""
    names = {field["name"] for field in fields}
    return {
        alias: field["name"]
        for field in fields
        for alias in field.get("aliases") or ()
        if alias not in names
    }


def _add_aliases(aliases: dict[str, str], record: dict[str, Any]) -> dict[str, Any]:
    """Copy fields to their former names, so that a mapping survives the renaming of a field."""
    for alias, name in aliases.items():
        record[alias] = record[name]
    return record
