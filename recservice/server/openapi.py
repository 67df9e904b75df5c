"""The OpenAPI document of the HTTP routes, from the description of the service."""

from importlib.metadata import version
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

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
}
_TIMEOUT = {"name": "timeout", "in": "query", "schema": {"type": "string", "default": "30s"}}


def openapi() -> dict[str, Any]:
    schemas: dict[str, Any] = {"Error": _ERROR}
    return {
        "openapi": "3.1.0",
        "info": {"title": "RecService", "version": version("recservice")},
        "paths": {f"/v1/{method.name}": _path(method, schemas) for method in PUBLIC.methods},
        "security": [{"token": []}],
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _path(method: Any, schemas: dict[str, Any]) -> dict[str, Any]:
    def content(schema: Any, media_type: str = "application/json") -> dict[str, Any]:
        return {"content": {media_type: {"schema": schema}}}

    media_type = "text/event-stream" if method.server_streaming else "application/json"
    answer = content(_message(method.output_type, schemas), media_type)
    operation = {
        "operationId": method.name,
        "description": f"Needs the role {role_for(method.name).name.lower()}.",
        "parameters": [] if method.server_streaming else [_TIMEOUT],
        "requestBody": content(_message(method.input_type, schemas)),
        "responses": {
            "200": {"description": method.output_type.name, **answer},
            "default": {
                "description": "An error",
                **content({"$ref": "#/components/schemas/Error"}),
            },
        },
    }
    return {"post": operation}


def _message(kind: Any, schemas: dict[str, Any]) -> dict[str, Any]:
    """Adds it to `schemas`, with all that it refers to."""
    if kind.full_name in _WELL_KNOWN:
        return _WELL_KNOWN[kind.full_name]
    if kind.name not in schemas:
        schemas[kind.name] = schema = {"type": "object", "properties": dict[str, Any]()}
        schema["properties"] = {field.name: _field(field, schemas) for field in kind.fields}
    return {"$ref": f"#/components/schemas/{kind.name}"}


def _field(field: Any, schemas: dict[str, Any]) -> dict[str, Any]:
    kind = field.message_type
    if kind and kind.GetOptions().map_entry:
        return {"type": "object", "additionalProperties": _field(kind.fields[1], schemas)}
    if field.enum_type:
        one: dict[str, Any] = {"type": "string", "enum": [v.name for v in field.enum_type.values]}
    else:
        one = _message(kind, schemas) if kind else _SCALARS[field.type]
    return {"type": "array", "items": one} if field.is_repeated else one
