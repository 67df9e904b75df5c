"""Rewrites a team's own records as protobuf records of the catalog, through a field mapping.

RecService's own records in JSON are read here too, by a mapping of each field to itself. The result
goes to `catalog/parsing.py`, so that one parser validates the records of every format.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from recservice.formats.catalog.encoding import RecordRow, columns_of_rows, encode_records
from recservice.formats.events.encoding import NO_TIME
from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.debezium.checks import ChangeChecker, Finding
from recservice.formats.mapping.debezium.records import (
    ROWS,
    fallback_columns,
    is_deletion,
    with_nulls_kept,
    with_old_row,
)
from recservice.formats.mapping.parsers.record_parser import ParsedRecord, RecordParser
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.formats.mapping.paths import (
    FieldPath,
    Record,
    RowFilter,
    SkippedError,
    conditions_of,
    first,
    is_set,
    paths_of,
    required,
    time_if_any,
    value_at,
)
from recservice.formats.mapping.settings import FieldMapping, text_of
from recservice.formats.mapping.values import BadRecordError, as_sequence, as_text, as_time_ms
from recservice.graphs.catalog.records import DELETED, HAS_SEQUENCE
from recservice.kernels.compiler import I64
from recservice.kernels.texts import Texts
from recservice.limits import ACCOUNTS, ITEMS, MAX_TAGS
from recservice.v1.catalog_pb2 import AUDIENCE_EVERYONE, AUDIENCE_FOLLOWERS, Audience

_HIDES = -1  # In place of an audience.
_AUDIENCES = {"everyone": AUDIENCE_EVERYONE, "followers": AUDIENCE_FOLLOWERS, "hidden": _HIDES}
_OWN_AUDIENCES = {
    spelling: "followers" if number == AUDIENCE_FOLLOWERS else "everyone"
    for name, number in Audience.items()
    for spelling in (name, str(number))
}
_OWN_MAPPINGS = {
    part: CatalogMapping.model_validate(
        {name: name for name in ("id", "hidden", "time", *names)} | more
    )
    for part, names, more in (
        (ITEMS, ("author", "created", "tags", "audience"), {"rename_audiences": _OWN_AUDIENCES}),
        (ACCOUNTS, ("unlisted",), {}),
    )
}
_REMEDY = "Publish a hidden record for each row that was deleted meanwhile, or erase it."


class RewrittenRecords(NamedTuple):
    """The arrays have an entry for each of `values`. The dicts are keyed by `origins`."""

    values: Texts
    origins: I64
    """The index of the record that each value came from."""
    flags: I64
    """HAS_SEQUENCE and DELETED, which the messages cannot carry."""
    sequences: I64
    reasons: dict[int, str]
    """Why each bad record is bad. If its id can be read, it has a value that hides that id."""
    skipped: dict[int, str]
    """Why each record that is not bad gave no value."""
    findings: dict[int, Finding]
    """What records show to be wrong with their source."""


class _Mapped(NamedTuple):
    row: RecordRow
    flags: int
    sequence: int
    reason: str = ""


class CatalogMapper:
    """Applies one mapping, or without one reads our own JSON. Any thread may call it."""

    def __init__(
        self, part: str, mapping: CatalogMapping | None, registry: SchemaRegistry | None
    ) -> None:
        # A mistyped path of a team's mapping must not make items public, so there a missing author,
        # audience or time is a fault. In our own JSON those fields are optional.
        self._part, self._get = part, required if mapping else first
        self._checker = _checker_for(mapping) if mapping else None
        self._parser = RecordParser(mapping or _OWN_MAPPINGS[part], registry if mapping else None)
        mapping = mapping or _OWN_MAPPINGS[part]
        self._id, self._author = paths_of(mapping.id), paths_of(mapping.author)
        self._created, self._time = paths_of(mapping.created), paths_of(mapping.time)
        self._tags = [
            (prefix.encode(), paths_of(path))
            for prefix, paths in mapping.tags.items()
            for path in paths
        ]
        self._audience, self._sequence = paths_of(mapping.audience), paths_of(mapping.sequence)
        self._audiences = _AUDIENCES | {
            old: _AUDIENCES[new] for old, new in mapping.rename_audiences.items()
        }
        self._hidden, self._hidden_if = paths_of(mapping.hidden), conditions_of(mapping.hidden_if)
        self._unlisted, self._unlisted_if = (
            paths_of(mapping.unlisted),
            conditions_of(mapping.unlisted_if),
        )
        self._filter, self._retract_time = RowFilter(mapping), paths_of(mapping.retract_time)
        conditions = (each.paths for each in (*self._hidden_if, *self._unlisted_if))
        tags = (paths for _, paths in self._tags)
        self._fallback_columns = fallback_columns(
            [
                self._author,
                self._audience,
                self._hidden,
                self._unlisted,
                *tags,
                *conditions,
                *self._filter.paths,
            ]
        )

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
        rows, flags, sequences, _ = zip(*mapped, strict=True) if mapped else [()] * 4
        numbers = (
            np.array(origins, np.int64),
            np.array(flags, np.int64),
            np.array(sequences, np.int64),
        )
        values = encode_records(columns_of_rows(rows), self._part)
        return RewrittenRecords(values, *numbers, reasons, skipped, findings)

    def _checked(
        self, index: int, record: ParsedRecord, findings: dict[int, Finding]
    ) -> list[_Mapped]:
        """What the record gives. Any fault of the record's source is added to `findings`."""
        if isinstance(record, BadRecordError):
            raise record
        if record is None:
            if self._checker and (finding := self._checker.check_tombstone()):
                findings[index] = finding
            raise SkippedError("it is a tombstone")
        if self._checker is None:
            return [self._mapped(record)]
        if finding := self._checker.check(record):
            findings[index] = finding
        old = with_old_row(record)
        mapped = (
            self._of_update(record, old)
            if old and record["op"] == "u"
            else [self._mapped(old or record)]
        )
        row = mapped[0].row
        is_suspect = b"=" in row.id or b"=" in row.author  # It may be a decimal in base64.
        if is_suspect and (finding := self._checker.check_types(record)):
            findings[index] = finding
            raise BadRecordError(finding.message.removesuffix("."))
        return mapped

    def _of_update(self, update: Record, old: Record) -> list[_Mapped]:
        """The new row. If the old row's id is no longer read, a deletion of that id comes too."""
        update, deletions = with_nulls_kept(update, self._fallback_columns), []
        with suppress(SkippedError, BadRecordError):  # Then the old row never gave a record.
            self._filter.check(old)
            deletions.append(self._hiding(as_text(*required(old, self._id)), update, DELETED))
        try:
            new = self._mapped(update)
        except (SkippedError, BadRecordError):
            if not deletions:
                raise
            return deletions
        return [new, *(each for each in deletions if each.row.id != new.row.id)]

    def _mapped(self, record: Record) -> _Mapped:
        """It raises only if the record is skipped or has no id. After any other fault it hides."""
        is_deleted = self._checker is not None and (
            is_deletion(record) or self._filter.retracts(record)
        )
        self._filter.check(record)
        id_ = as_text(*required(record, self._id))
        if is_deleted:
            return self._hiding(id_, record, DELETED)
        try:
            sequence = as_sequence(*required(record, self._sequence)) if self._sequence else 0
            return _Mapped(self._row(id_, record), HAS_SEQUENCE * bool(self._sequence), sequence)
        except BadRecordError as why:
            return self._hiding(id_, record, 0)._replace(reason=str(why))

    def _hiding(self, id_: bytes, record: Record, flags: int) -> _Mapped:
        """A record that hides the id, with as much of its time and sequence as can be read."""
        time_ms, sequence = time_if_any(record, self._time), 0
        if flags & DELETED:
            # It is never dated before the row, or the row's own record would win over it.
            old = with_old_row(record) or record
            time_ms = max(
                time_ms, time_if_any(old, self._time), time_if_any(record, self._retract_time)
            )
        with suppress(BadRecordError):
            if self._sequence:
                sequence = as_sequence(*required(record, self._sequence))
                flags |= HAS_SEQUENCE
        return _Mapped(RecordRow(id_, hidden=True, time_ms=time_ms), flags, sequence)

    def _row(self, id_: bytes, record: Record) -> RecordRow:
        time, path = self._get(record, self._time) if self._time else (None, "")
        time_ms = NO_TIME if time is None else as_time_ms(time, path)
        is_hidden = is_set(first(record, self._hidden)[0]) or any(
            c.holds(record) for c in self._hidden_if
        )
        if is_hidden or (audience := self._audience_of(record)) == _HIDES:
            return RecordRow(id_, hidden=True, time_ms=time_ms)
        if self._part == ACCOUNTS:
            is_unlisted = is_set(first(record, self._unlisted)[0])
            is_unlisted |= any(each.holds(record) for each in self._unlisted_if)
            return RecordRow(id_, time_ms=time_ms, unlisted=is_unlisted)
        author, path = self._get(record, self._author) if self._author else (None, "")
        author = b"" if author is None else as_text(author, path)
        created, path = first(record, self._created)
        created_ms = NO_TIME if created is None else as_time_ms(created, path)
        tags = [prefix + tag for prefix, paths in self._tags for tag in _texts_at(record, paths)]
        return RecordRow(id_, author, created_ms, tags, audience, False, time_ms)

    def _audience_of(self, record: Record) -> int:
        value, path = self._get(record, self._audience) if self._audience else (None, "")
        if value is None:
            return 0
        if (audience := self._audiences.get(text_of(value) or "")) is None:
            advice = ". Add it to rename_audiences" * (self._checker is not None)
            raise BadRecordError(f"{path} {value!r:.80} is neither everyone nor followers{advice}")
        return audience


def _texts_at(record: Record, paths: list[FieldPath]) -> list[bytes]:
    """The tags at the first of these paths that has a value: one, or a list of them."""
    for text, names, in_each in paths:
        if (value := value_at(record, names)) is None:
            continue
        # One tag too many is enough for the parser to refuse the record.
        values: list[Any] = value[: MAX_TAGS + 1] if type(value) is list else [value]
        if in_each:
            values = [value_at(each, in_each) for each in values]
        return [_as_tag(each, text) for each in values if each is not None and each != ""]
    return []


def _as_tag(value: object, path: str) -> bytes:
    return as_text(text_of(value) if type(value) is bool else value, path)


def _checker_for(mapping: CatalogMapping) -> ChangeChecker:
    """The checks for a context's changes hold for a catalog's too, with the id as both ends."""
    shared = "time", "only_if", "skip_if", "retract_if", "retract_if_set", "retract_time"
    fields = {name: getattr(mapping, name) for name in shared}
    if mapping.id.startswith(tuple(f"{row}." for row in ROWS)):
        fields["retract_if"] = mapping.retract_if or {"op": ("d",)}  # Deletes are always read.
    as_follows = FieldMapping.model_construct(
        user=mapping.id, influencer=mapping.author or mapping.id, **fields
    )
    return ChangeChecker(as_follows, True, _REMEDY)
