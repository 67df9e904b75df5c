"""A team's own JSON records, with or without Kafka Connect's envelope."""

from typing import Any

from pydantic_core import from_json

from recservice.formats.mapping.parsers.connect_types import TYPED, converted
from recservice.formats.mapping.values import BadRecordError


def parse_json(body: bytes) -> Any:
    """The record's fields. An envelope is removed, and its schema converts the logical types."""
    try:
        record = from_json(body, cache_strings="keys")
    except ValueError as error:
        raise BadRecordError(f"it is not JSON: {error}") from None
    is_envelope = (  # Kafka Connect's, with `schemas.enable`.
        isinstance(record, dict)
        and "payload" in record
        and record.keys() == {"schema", "payload"}
        and isinstance(record["schema"], dict | None)
    )
    if not is_envelope:
        return record
    payload = converted(record["payload"], record["schema"])
    if record["schema"] and isinstance(payload, dict):
        payload[TYPED] = True
    return payload
