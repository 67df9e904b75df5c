"""The OpenAPI document of the HTTP API, generated from the service's protobuf descriptor."""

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
        "paths": {f"/v1/{method.name}": _path_item(method, schemas) for method in PUBLIC.methods},
        "security": [{"token": []}],
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _path_item(method: Any, schemas: dict[str, Any]) -> dict[str, Any]:
    def content(schema: Any, media_type: str = "application/json") -> dict[str, Any]:
        return {"content": {media_type: {"schema": schema}}}

    media_type = "text/event-stream" if method.server_streaming else "application/json"
    answer = content(_message_schema(method.output_type, schemas), media_type)
    operation = {
        "operationId": method.name,
        "description": f"Needs the role {role_for(method.name).name.lower()}.",
        "parameters": [] if method.server_streaming else [_TIMEOUT],
        "requestBody": content(_message_schema(method.input_type, schemas)),
        "responses": {
            "200": {"description": method.output_type.name, **answer},
            "default": {
                "description": "An error",
                **content({"$ref": "#/components/schemas/Error"}),
            },
        },
    }
    return {"post": operation}


def _message_schema(descriptor: Any, schemas: dict[str, Any]) -> dict[str, Any]:
    """The schema of a well-known type, or else a reference to the message's schema.

    The message's schema is added to `schemas`, with those of all the messages that it refers to.
    """
    if descriptor.full_name in _WELL_KNOWN:
        return _WELL_KNOWN[descriptor.full_name]
    if descriptor.name not in schemas:
        schemas[descriptor.name] = schema = {"type": "object", "properties": dict[str, Any]()}
        schema["properties"] = {
            field.name: _field_schema(field, schemas) for field in descriptor.fields
        }
    return {"$ref": f"#/components/schemas/{descriptor.name}"}


def _field_schema(field: Any, schemas: dict[str, Any]) -> dict[str, Any]:
    descriptor = field.message_type
    if descriptor and descriptor.GetOptions().map_entry:
        return {
            "type": "object",
            "additionalProperties": _field_schema(descriptor.fields[1], schemas),
        }
    if field.enum_type:
        one: dict[str, Any] = {"type": "string", "enum": [v.name for v in field.enum_type.values]}
    else:
        one = _message_schema(descriptor, schemas) if descriptor else _SCALARS[field.type]
    return {"type": "array", "items": one} if field.is_repeated else one
