"""From the bytes of a team's own records to the dicts that a mapping's paths lead into."""

from collections.abc import Callable, Iterator
from typing import Any

from recservice.log.framing import may_be_avro, unframed
from recservice.log.mapped_json import parse_json
from recservice.log.mapped_protobuf import protobuf_reader
from recservice.log.mapped_values import BadRecordError
from recservice.log.mapping import FieldMapping
from recservice.log.schema_registry import SchemaRegistry
from recservice.storage.texts import Texts, texts_to_list

MAX_RECORD_BYTES = 4 * 2**20

ParsedRecord = dict[str, Any] | BadRecordError | None
"""A record's fields, the reason why it cannot be read, or None for a tombstone."""


class RecordParser:
    """Any thread may call it. Making one raises InvalidInputError if its descriptors do not fit."""

    def __init__(self, mapping: FieldMapping, registry: SchemaRegistry | None) -> None:
        self._parse: Callable[[bytes], Any] = parse_json
        if mapping.descriptor_set and mapping.message:
            self._parse = protobuf_reader(mapping.descriptor_set, mapping.message, mapping.paths())

    def parse(self, values: Texts) -> Iterator[ParsedRecord]:
        for index, body in enumerate(texts_to_list(unframed(values))):
            try:
                yield self._record(values, index, body)
            except BadRecordError as why:
                yield why

    def _record(self, values: Texts, index: int, body: bytes) -> dict[str, Any] | None:
        if len(body) > MAX_RECORD_BYTES:
            raise BadRecordError(f"it is larger than {MAX_RECORD_BYTES} bytes")
        try:
            record = self._parse(body) if body else None
        except BadRecordError as why:
            if may_be_avro(values, index):
                raise BadRecordError(
                    f"{why}. It is framed for a schema registry, so it may be Avro, which cannot "
                    "be read, or protobuf that needs the right descriptor_set and message"
                ) from None
            raise
        if not isinstance(record, dict | None):
            raise BadRecordError("it is not a JSON object")
        return record
