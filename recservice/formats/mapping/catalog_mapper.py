"""Rewrites a team's own records as protobuf records of the catalog, through a field mapping.

It fails closed. A deletion hides its id, and so does a bad record whose id can be read. Each is
given a time and a sequence with which it wins over the record that it replaces.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from recservice.formats.catalog.encoding import RecordRow
from recservice.formats.events.encoding import NO_TIME
from recservice.formats.mapping.catalog_fields import CatalogFields
from recservice.formats.mapping.catalog_filter import CatalogFilter
from recservice.formats.mapping.catalog_rows import RewrittenRecords, serialized
from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.debezium.catalog_checks import CatalogChecker
from recservice.formats.mapping.debezium.checks import TRUNCATE, Finding
from recservice.formats.mapping.debezium.records import (
    change_paths,
    commit_time_ms,
    is_change,
    is_column,
    is_deletion,
    is_snapshot_row,
    reads_whole_records,
    with_new_row,
    with_old_row,
)
from recservice.formats.mapping.parsers.connect_types import MAX_DAYS
from recservice.formats.mapping.parsers.record_parser import ParsedRecord, RecordParser
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.formats.mapping.paths import Record, SkippedError, paths_of, required, time_if_any
from recservice.formats.mapping.values import BadRecordError, as_sequence, as_text
from recservice.graphs.catalog.records import DELETED, HAS_SEQUENCE
from recservice.kernels.texts import Texts

_LAST_SEQUENCE = 2**63 - 1
# A time this close to 1970 is Debezium's filler for an absent column, or a date in days.
_FIRST_REAL_MS = MAX_DAYS * 1000
# Debezium reads the clock for a snapshot some tens of milliseconds after the snapshot was taken. A
# change that is committed in between has the earlier time, but has to win over the snapshot's row.
_SNAPSHOT_MARGIN_MS = 5000


class _Mapped(NamedTuple):
    row: RecordRow
    sequence: int
    is_deleted: bool = False
    """It yields to an insert with the same time and sequence, as when a row's key changes."""
    reason: str = ""


class CatalogMapper:
    """Applies one mapping. Any thread may call it.

    The constructor raises InvalidInputError if the mapping does not fit its protobuf descriptors.
    """

    def __init__(self, part: str, mapping: CatalogMapping, registry: SchemaRegistry | None) -> None:
        self._part = part
        self._parser = RecordParser(mapping, registry, change_paths(mapping.paths()))
        self._checker, self._filter = CatalogChecker(mapping), CatalogFilter(mapping)
        self._fields, self._id = CatalogFields(mapping), paths_of(mapping.id)
        self._time, self._retract_time = paths_of(mapping.time), paths_of(mapping.retract_time)
        self._sequence = paths_of(mapping.sequence)
        is_whole = reads_whole_records(self._id)
        self._sequence_is_column = any(is_column(path, is_whole) for path in self._sequence)

    def rewrite(self, values: Texts) -> RewrittenRecords:
        mapped: list[_Mapped] = []
        origins: list[int] = []
        reasons: dict[int, str] = {}
        skipped: dict[int, str] = {}
        findings: dict[int, Finding] = {}
        for index, record in enumerate(self._parser.parse(values)):
            try:
                for each in self._checked(index, record, findings):
                    mapped.append(each)
                    origins.append(index)
                    if each.reason:
                        reasons[index] = each.reason
            except SkippedError as why:
                skipped[index] = str(why)
            except BadRecordError as why:
                reasons[index] = str(why)
        shared_flags = HAS_SEQUENCE if self._sequence else 0
        return RewrittenRecords(
            serialized([each.row for each in mapped], self._part),
            np.array(origins, np.int64),
            np.array([shared_flags | DELETED * each.is_deleted for each in mapped], np.int64),
            np.array([each.sequence for each in mapped], np.int64),
            reasons,
            skipped,
            findings,
        )

    def _checked(
        self, index: int, record: ParsedRecord, findings: dict[int, Finding]
    ) -> list[_Mapped]:
        """What the record gives. Any fault of the record's source is added to `findings`."""
        if isinstance(record, BadRecordError):
            raise record
        if record is None:
            if finding := self._checker.check_tombstone():
                findings[index] = finding
            raise SkippedError("it is a tombstone")
        if is_debezium := is_change(record):
            self._filter.check_source(record)
        if finding := self._checker.check(record):
            findings[index] = finding
            if finding.kind == TRUNCATE:
                raise SkippedError("it is a TRUNCATE, which names no rows")
        if not is_debezium:
            return [self._of_plain_record(record)]
        mapped = self._of_change(record)
        # A decimal in base64 can pass for an id, and a date in days for a time. The full check is
        # slow, so it runs only for a row that looks suspect.
        row = mapped[0].row
        is_suspect = b"=" in row.id or b"=" in row.author or abs(row.time_ms) < _FIRST_REAL_MS
        if is_suspect and (finding := self._checker.check_types(record)):
            findings[index] = finding
            mapped[0] = self._hiding(row.id, record)._replace(reason=finding.message.rstrip("."))
        return mapped

    def _of_plain_record(self, record: Record) -> _Mapped:
        if self._filter.is_retraction(record):
            return self._hiding(self._id_of(record), record)._replace(is_deleted=True)
        return self._of_row(self._id_of(record), record)

    def _of_change(self, change: Record) -> list[_Mapped]:
        """What one of Debezium's records gives. An update that changes the id gives two."""
        old = with_old_row(change)
        if is_deletion(change):
            return [self._deletion(self._id_of(old or change), old or change)]
        new, old_id = with_new_row(change), None
        with suppress(BadRecordError):  # Then the old row never gave a record.
            old_id = self._id_of(old) if old else None
        try:
            id_ = self._id_of(new)
        except BadRecordError as why:
            if not old_id:
                raise
            return [self._deletion(old_id, change)._replace(reason=str(why))]
        mapped = self._of_new_row(id_, new, change)
        return [mapped, self._deletion(old_id, change)] if old_id and old_id != id_ else [mapped]

    def _of_new_row(self, id_: bytes, new: Record, change: Record) -> _Mapped:
        if self._filter.ends_row(new):
            mapped = self._hiding(id_, change)
        elif (mapped := self._of_row(id_, new)).row.hidden:
            mapped = self._hiding(id_, change)._replace(reason=mapped.reason)
        if is_snapshot_row(change) and mapped.row.time_ms == commit_time_ms(change):
            earlier = mapped.row._replace(time_ms=mapped.row.time_ms - _SNAPSHOT_MARGIN_MS)
            mapped = mapped._replace(row=earlier)
        return mapped

    def _id_of(self, record: Record) -> bytes:
        return as_text(*required(record, self._id))

    def _sequence_of(self, record: Record) -> int:
        return as_sequence(*required(record, self._sequence)) if self._sequence else 0

    def _of_row(self, id_: bytes, record: Record) -> _Mapped:
        try:
            return _Mapped(self._fields.row(id_, record), self._sequence_of(record))
        except BadRecordError as why:
            return self._hiding(id_, record)._replace(reason=str(why))

    def _deletion(self, id_: bytes, change: Record) -> _Mapped:
        hiding = self._hiding(id_, change)
        if self._sequence_is_column:  # The deleted row has the same number, and would win the tie.
            return hiding._replace(sequence=_LAST_SEQUENCE, reason="")
        return hiding._replace(is_deleted=True)

    def _hiding(self, id_: bytes, record: Record) -> _Mapped:
        """A record that hides the id. If its sequence cannot be read, it wins every tie."""
        row = RecordRow(id_, hidden=True, time_ms=self._hiding_time_ms(record))
        try:
            return _Mapped(row, self._sequence_of(record))
        except BadRecordError as why:
            return _Mapped(row, _LAST_SEQUENCE, reason=str(why))

    def _hiding_time_ms(self, record: Record) -> int:
        """It is never before the old row's time, or the old row's record would stay in effect."""
        if not self._time:
            return NO_TIME  # The old row is dated by the log, which may be later than retract_time.
        old = with_old_row(record) or record
        time_ms = max(
            time_if_any(record, self._time),
            time_if_any(old, self._time),
            time_if_any(record, self._retract_time),
        )
        if time_ms < _FIRST_REAL_MS and is_change(record):
            committed_ms = commit_time_ms(record)
            return max(committed_ms, time_ms) if committed_ms else NO_TIME
        return time_ms
