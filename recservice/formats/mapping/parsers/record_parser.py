"""Parses the bytes of a team's own records into the dicts that a mapping's paths lead into."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from recservice.formats.framing import HEADER_BYTES, may_be_avro, unframed
from recservice.formats.mapping.parsers.json import parse_json
from recservice.formats.mapping.parsers.protobuf import protobuf_reader
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.formats.mapping.settings import BaseMapping
from recservice.formats.mapping.values import BadRecordError
from recservice.kernels.texts import Texts, texts_to_list

MAX_RECORD_BYTES = 4 * 2**20

_NO_SCHEMA = -1
_MAY_BE_AVRO = (
    ". It is framed for a schema registry, so it may be Avro, which needs the setting "
    "schema_registry and a mapping without descriptor_set, or protobuf that needs the right "
    "descriptor_set and message"
)

ParsedRecord = dict[str, Any] | BadRecordError | None
"""A record's fields, the reason why it cannot be read, or None for a tombstone."""


class RecordParser:
    """Chooses the parser for each record: JSON, protobuf or Avro. Any thread may call it.

    The constructor raises InvalidInputError if the mapping does not fit its protobuf descriptors.
    """

    def __init__(
        self, mapping: BaseMapping, registry: SchemaRegistry | None, optional: Iterable[str] = ()
    ) -> None:
        """`optional` has more paths to read from protobuf, if its message has them."""
        self._parse: Callable[[bytes], Any] = parse_json
        self._registry = registry
        if mapping.descriptor_set and mapping.message:
            self._parse = protobuf_reader(
                mapping.descriptor_set, mapping.message, mapping.paths(), optional
            )
            self._registry = None

    def parse(self, values: Texts) -> Iterator[ParsedRecord]:
        """A result for each value.

        If a schema cannot be fetched now, this raises UnavailableError before it yields anything.
        """
        if self._registry:
            return self._parse_with_registry(values, self._registry)
        return self._parse_without_registry(values)

    def _parse_with_registry(
        self, values: Texts, registry: SchemaRegistry
    ) -> Iterator[ParsedRecord]:
        ids, bodies = _split_headers(values)
        readers = registry.readers(sorted(set(ids) - {_NO_SCHEMA}))
        for schema_id, body in zip(ids, texts_to_list(bodies), strict=True):
            try:
                if schema_id != _NO_SCHEMA:
                    yield _record(readers[schema_id], body)  # An Avro body may be empty.
                else:
                    yield _record(parse_json, body) if body else None
            except BadRecordError as why:
                yield why

    def _parse_without_registry(self, values: Texts) -> Iterator[ParsedRecord]:
        for index, body in enumerate(texts_to_list(unframed(values))):
            try:
                yield _record(self._parse, body) if body else None
            except BadRecordError as why:
                is_in_doubt = len(body) <= MAX_RECORD_BYTES and may_be_avro(values, index)
                yield BadRecordError(f"{why}{_MAY_BE_AVRO}") if is_in_doubt else why


def _record(parse: Callable[[bytes], Any], body: bytes) -> dict[str, Any] | None:
    if len(body) > MAX_RECORD_BYTES:
        raise BadRecordError(f"it is larger than {MAX_RECORD_BYTES} bytes")
    record = parse(body)
    if record is None or isinstance(record, dict):
        return record
    raise BadRecordError("it is not a JSON object")


def _split_headers(values: Texts) -> tuple[list[int], Texts]:
    """Each value's schema id, and what follows the id. A value without a header stays whole."""
    framed = np.flatnonzero(values.ends - values.starts >= HEADER_BYTES)
    framed = framed[values.data[values.starts[framed]] == 0]
    id_bytes = values.data[values.starts[framed, None] + np.arange(1, HEADER_BYTES)]
    ids, starts = np.full(len(values.starts), _NO_SCHEMA), values.starts.copy()
    ids[framed] = id_bytes.view(">u4").ravel()
    starts[framed] += HEADER_BYTES
    return ids.tolist(), Texts(values.data, starts, values.ends)
