"""The OpenAPI document of the HTTP API, generated from the service's protobuf descriptor."""

from importlib.metadata import version
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from recservice.fields import enum_spellings
from recservice.node.calls import PUBLIC
from recservice.server.access import role_for

_SCALARS: dict[int, dict[str, Any]] = {
    FieldDescriptor.TYPE_STRING: {"type": "string"},
    FieldDescriptor.TYPE_BYTES: {"type": "string", "contentEncoding": "base64"},
    FieldDescriptor.TYPE_BOOL: {"type": "boolean"},
    FieldDescriptor.TYPE_DOUBLE: {"type": "number"},
    FieldDescriptor.TYPE_INT32: {"type": "integer", "format": "int32"},
    FieldDescriptor.TYPE_UINT32: {"type": "integer", "minimum": 0},
    FieldDescriptor.TYPE_INT64: {"type": "string", "format": "int64"},
    FieldDescriptor.TYPE_UINT64: {"type": "string", "format": "uint64"},
}
_WELL_KNOWN: dict[str, dict[str, Any]] = {
    "google.protobuf.Timestamp": {"type": "string", "format": "date-time"},
    "google.protobuf.Duration": {"type": "string", "examples": ["600s"]},
}
_ERROR = {
    "type": "object",
    "properties": {"code": {"type": "string"}, "message": {"type": "string"}},
    "required": ["code", "message"],
}
_TIMEOUT = {"name": "timeout", "in": "query", "schema": {"type": "string", "default": "30s"}}


def openapi() -> dict[str, Any]:
    schemas = _Schemas()
    return {
        "openapi": "3.1.0",
        "info": {"title": "RecService", "version": version("recservice")},
        "paths": {f"/v1/{method.name}": _path_item(method, schemas) for method in PUBLIC.methods},
        "security": [{"token": []}],
        "components": {
            "schemas": schemas.by_name,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _path_item(method: Any, schemas: _Schemas) -> dict[str, Any]:
    def content(schema: Any, media_type: str = "application/json") -> dict[str, Any]:
        return {"content": {media_type: {"schema": schema}}}

    media_type = "text/event-stream" if method.server_streaming else "application/json"
    answer = content(schemas.of_message(method.output_type, in_answer=True), media_type)
    operation = {
        "operationId": method.name,
        "description": f"Needs the role {role_for(method.name).name.lower()}.",
        "parameters": [] if method.server_streaming else [_TIMEOUT],
        "requestBody": content(schemas.of_message(method.input_type, in_answer=False)),
        "responses": {
            "200": {"description": method.output_type.name, **answer},
            "default": {
                "description": "An error",
                **content({"$ref": "#/components/schemas/Error"}),
            },
        },
    }
    return {"post": operation}


class _Schemas:
    """The schemas of messages, which are added to `by_name` as they are referred to.

    A request may leave out any field, but an answer always has those without presence. So a message
    that occurs in both has a second schema, whose name ends in "InAnswer".
    """

    def __init__(self) -> None:
        self.by_name: dict[str, Any] = {}
        for method in PUBLIC.methods:
            self.of_message(method.input_type, in_answer=False)
        self._in_requests = set(self.by_name)
        self.by_name["Error"] = _ERROR

    def of_message(self, descriptor: Any, in_answer: bool) -> dict[str, Any]:
        """The schema of a well-known type, or else a reference to the message's schema."""
        if descriptor.full_name in _WELL_KNOWN:
            return _WELL_KNOWN[descriptor.full_name]
        name = descriptor.name + "InAnswer" * (in_answer and descriptor.name in self._in_requests)
        if name not in self.by_name:
            self.by_name[name] = schema = dict[str, Any](type="object")
            fields = descriptor.fields
            schema["properties"] = {each.name: self._of_field(each, in_answer) for each in fields}
            if in_answer:
                schema["required"] = [each.name for each in fields if not each.has_presence]
        return {"$ref": f"#/components/schemas/{name}"}

    def _of_field(self, field: Any, in_answer: bool) -> dict[str, Any]:
        descriptor = field.message_type
        if descriptor and descriptor.GetOptions().map_entry:
            values = self._of_field(descriptor.fields[1], in_answer)
            return {"type": "object", "additionalProperties": values}
        if field.enum_type:
            names = [value.name for value in field.enum_type.values]
            short = () if in_answer else enum_spellings(field.enum_type)
            one: dict[str, Any] = {"type": "string", "enum": [*names, *short]}
        else:
            one = self.of_message(descriptor, in_answer) if descriptor else _SCALARS[field.type]
        return {"type": "array", "items": one} if field.is_repeated else one
