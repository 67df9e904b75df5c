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
from numpy.typing import NDArray

from recservice.formats.catalog.parsing import (
    ParsedRecords,
    RecordFault,
    parse_records,
    reason_for_record,
)
from recservice.formats.decoding import Alarm, raise_first_reason
from recservice.formats.events.parsing import NO_TIMESTAMP
from recservice.formats.framing import unframed
from recservice.formats.mapping.catalog_json import rewrite_json
from recservice.formats.mapping.catalog_mapper import CatalogMapper
from recservice.formats.mapping.catalog_rows import RewrittenRecords
from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.graphs.catalog.records import HIDDEN, CatalogRecords, catalog_records_of
from recservice.kernels.texts import Texts, concatenate, take
from recservice.limits import ACCOUNTS, MAX_ID_BYTES, MAX_TIME_MS

_Numbers = NDArray[np.int64]
# No record in protobuf begins with one of these bytes. Most begin with a line feed.
_JSON_STARTS = list(b"{ \t\r")


class DecodedRecords(NamedTuple):
    records: CatalogRecords
    logged_ms: _Numbers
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
    _mapper: CatalogMapper | None = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        mapper = CatalogMapper(self.part, self.mapping, self.registry) if self.mapping else None
        object.__setattr__(self, "_mapper", mapper)

    def decode(self, values: Texts, logged_ms: _Numbers) -> DecodedRecords:
        rewritten = self._as_protobuf(values)
        origins = rewritten.origins
        parsed = self._parse(rewritten.values, logged_ms[origins])
        reasons = {int(origins[i]): why for i, why in self._reasons(parsed).items()}
        rows = np.arange(len(origins))
        if reasons:
            parsed, rows = _with_bad_ones_hidden(parsed, logged_ms[origins])
        records = _records_of(parsed, rows)
        records = records._replace(
            flags=records.flags | rewritten.flags[rows], sequences=rewritten.sequences[rows]
        )
        alarms = [
            Alarm(kind, message, int(logged_ms[index]) if time_ms is None else time_ms)
            for index, (kind, message, time_ms) in rewritten.findings.items()
        ]
        return DecodedRecords(
            records, logged_ms[origins[rows]], reasons | rewritten.reasons, alarms
        )

    def ids_and_skipped(self, value: Texts) -> tuple[Texts, str]:
        """The ids that a single record is about, and why it is skipped, if it is."""
        rewritten = self._as_protobuf(value)
        parsed = self._parse(rewritten.values, np.zeros(len(rewritten.origins), np.int64))
        return parsed.ids, rewritten.skipped.get(0, "")

    def check_all(self, records: Texts, now_ms: int) -> _Numbers:
        """Raise InvalidInputError unless all these protobuf records could be logged now.

        Returns the records' times.
        """
        parsed = self._parse(records, np.full(len(records.starts), now_ms))
        raise_first_reason(self.part, records, self._reasons(parsed))
        return parsed.times_ms

    def _as_protobuf(self, values: Texts) -> RewrittenRecords:
        if self._mapper:
            return self._mapper.rewrite(values)
        values = unframed(values)
        is_json = values.starts < values.ends
        is_json[is_json] = np.isin(values.data[values.starts[is_json]], _JSON_STARTS)
        own, in_json = np.flatnonzero(~is_json), np.flatnonzero(is_json)
        origins, reasons = own, {}
        if len(in_json):
            rewritten = rewrite_json(take(values, in_json), self.part)
            values = concatenate([take(values, own), rewritten.values])
            origins = np.append(own, in_json[rewritten.origins])
            reasons = {int(in_json[i]): reason for i, reason in rewritten.reasons.items()}
        zeros = np.zeros(len(origins), np.int64)
        return RewrittenRecords(values, origins, zeros, zeros, reasons)

    def _parse(self, values: Texts, logged_ms: _Numbers) -> ParsedRecords:
        return parse_records(values, logged_ms, self.skew_ms, self.part == ACCOUNTS)

    def _reasons(self, parsed: ParsedRecords) -> dict[int, str]:
        bad = np.flatnonzero(parsed.faults).tolist()
        return {i: reason_for_record(parsed, i, self.part == ACCOUNTS) for i in bad}


def _with_bad_ones_hidden(
    parsed: ParsedRecords, logged_ms: _Numbers
) -> tuple[ParsedRecords, _Numbers]:
    """Replace each bad record with a hidden record that has only an id and a time.

    Also returns the indexes of the records whose id and time are known.
    """
    is_bad, tag_counts, authors = parsed.faults != 0, np.diff(parsed.tag_bounds), parsed.authors
    # The parser stops at a malformed field, so such a record has an id only if that came first.
    id_bytes = parsed.ids.ends - parsed.ids.starts
    breaks_after_id = (
        (parsed.faults == RecordFault.MALFORMED.value)
        & (id_bytes > 0)
        & (id_bytes <= MAX_ID_BYTES)
        & (logged_ms > NO_TIMESTAMP)
        & (logged_ms <= MAX_TIME_MS)
    )
    times_ms = np.where(breaks_after_id, logged_ms, parsed.times_ms)
    is_known = ~is_bad | breaks_after_id | (parsed.faults >= RecordFault.BAD_AUTHOR.value)
    hidden = parsed._replace(
        authors=authors._replace(ends=np.where(is_bad, authors.starts, authors.ends)),
        tags=take(parsed.tags, np.flatnonzero(np.repeat(~is_bad, tag_counts))),
        tag_bounds=np.append(0, np.cumsum(tag_counts * ~is_bad)),
        created_ms=np.where(is_bad, times_ms, parsed.created_ms),
        times_ms=times_ms,
        flags=np.where(is_bad, HIDDEN, parsed.flags),
    )
    return hidden, np.flatnonzero(is_known)


def _records_of(parsed: ParsedRecords, rows: _Numbers) -> CatalogRecords:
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
