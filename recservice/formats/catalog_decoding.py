"""Decodes a batch of log records for the catalog, and gives a reason for each bad record.

Every record ends up in the one parser in `catalog/parsing.py`. JSON, and records that are read
through a field mapping, are first rewritten as protobuf.

A bad record may have been meant to hide or restrict its id. So wherever the id can be read, the bad
record hides that id, until a later record replaces it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from recservice.formats.catalog.parsing import (
    ParsedRecords,
    RecordFault,
    parse_records,
    reason_for_record,
)
from recservice.formats.decoding import Alarm, raise_first_reason
from recservice.formats.framing import unframed
from recservice.formats.mapping.catalog_mapper import CatalogMapper, RewrittenRecords
from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.graphs.catalog.records import HIDDEN, CatalogRecords, catalog_records_of
from recservice.kernels.compiler import I64, Flags
from recservice.kernels.texts import Texts, concatenate, take
from recservice.limits import ACCOUNTS


class DecodedRecords(NamedTuple):
    records: CatalogRecords
    logged_ms: I64
    """For each of `records`, when it was logged."""
    reasons: dict[int, str]
    """Why each bad record is bad, by the record's index in the batch."""
    alarms: Sequence[Alarm] = ()


@dataclass(frozen=True)
class CatalogDecoder:
    """Decodes the topic of one `part` of the catalog, items or accounts. Any thread may call it.

    `skew_ms` is how far a record's time may lie after the time at which it was logged. The
    constructor reads the mapping's descriptor set, if any, and may raise InvalidInputError.
    """

    part: str
    skew_ms: int
    mapping: CatalogMapping | None = None
    registry: SchemaRegistry | None = None
    mapper: CatalogMapper = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "mapper", CatalogMapper(self.part, self.mapping, self.registry))

    def decode(self, values: Texts, logged_ms: I64) -> DecodedRecords:
        values, origins, flags, sequences, reasons, _, findings = self._as_protobuf(values)
        parsed = self._parse(values, logged_ms[origins])
        reasons = {int(origins[i]): why for i, why in self._reasons(parsed).items()} | reasons
        is_bad = parsed.faults != 0
        rows = np.flatnonzero(~is_bad | (parsed.faults >= RecordFault.BAD_AUTHOR.value))
        records = _records_of(_hidden_where(is_bad, parsed) if is_bad.any() else parsed, rows)
        alarms = [
            Alarm(kind, message, int(logged_ms[index]) if time_ms is None else time_ms)
            for index, (kind, message, time_ms) in findings.items()
        ]
        records = records._replace(flags=records.flags | flags[rows], sequences=sequences[rows])
        return DecodedRecords(records, logged_ms[origins[rows]], reasons, alarms)

    def check_all(self, records: Texts, now_ms: int) -> I64:
        """Raise InvalidInputError unless all these protobuf records could be logged now.

        Returns the records' times.
        """
        parsed = self._parse(records, np.full(len(records.starts), now_ms))
        raise_first_reason(self.part, records, self._reasons(parsed))
        return parsed.times_ms

    def _as_protobuf(self, values: Texts) -> RewrittenRecords:
        if self.mapping:
            return self.mapper.rewrite(values)
        values = unframed(values)
        is_json = values.starts < values.ends
        is_json[is_json] = values.data[values.starts[is_json]] == ord("{")
        own, in_json = np.flatnonzero(~is_json), np.flatnonzero(is_json)
        zeros = np.zeros(len(own), np.int64)
        if not len(in_json):
            return RewrittenRecords(values, own, zeros, zeros, {}, {}, {})
        rewritten = self.mapper.rewrite(take(values, in_json))
        return RewrittenRecords(
            concatenate([take(values, own), rewritten.values]),
            np.append(own, in_json[rewritten.origins]),
            np.append(zeros, rewritten.flags),
            np.append(zeros, rewritten.sequences),
            {int(in_json[i]): reason for i, reason in rewritten.reasons.items()},
            {},
            {},
        )

    def _parse(self, values: Texts, logged_ms: I64) -> ParsedRecords:
        return parse_records(values, logged_ms, self.skew_ms, self.part == ACCOUNTS)

    def _reasons(self, parsed: ParsedRecords) -> dict[int, str]:
        bad = np.flatnonzero(parsed.faults).tolist()
        return {i: reason_for_record(parsed, i, self.part == ACCOUNTS) for i in bad}


def _hidden_where(is_bad: Flags, parsed: ParsedRecords) -> ParsedRecords:
    """The records, with each bad one replaced by a hidden record that has only an id and a time."""
    tag_counts, authors = np.diff(parsed.tag_bounds), parsed.authors
    return parsed._replace(
        authors=authors._replace(ends=np.where(is_bad, authors.starts, authors.ends)),
        tags=take(parsed.tags, np.flatnonzero(np.repeat(~is_bad, tag_counts))),
        tag_bounds=np.append(0, np.cumsum(tag_counts * ~is_bad)),
        created_ms=np.where(is_bad, parsed.times_ms, parsed.created_ms),
        flags=np.where(is_bad, HIDDEN, parsed.flags),
    )


def _records_of(parsed: ParsedRecords, rows: I64) -> CatalogRecords:
    """The records at these indexes. The others must have no tags."""
    return catalog_records_of(
        take(parsed.ids, rows),
        take(parsed.authors, rows),
        parsed.tags,
        parsed.tag_bounds[np.append(rows, -1)],
        parsed.created_ms[rows],
        parsed.times_ms[rows],
        parsed.flags[rows],
    )
