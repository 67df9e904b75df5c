"""Detects, in Debezium's records, that the mapped events may no longer match the source table.

Examples are a delete without its old row, a TRUNCATE, and a new snapshot by the connector. Each
gives a `Finding`, which `decoding.py` turns into an `Alarm`.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from recservice.formats.mapping.debezium.records import (
    DELETED,
    ROWS,
    commit_time_ms,
    is_change,
    is_column,
    reads_whole_records,
    with_old_row,
)
from recservice.formats.mapping.parsers.connect_types import (
    DATE_REMEDY,
    DECIMAL_REMEDY,
    MAX_DAYS,
    TYPED,
    looks_like_decimal,
)
from recservice.formats.mapping.paths import (
    Condition,
    FieldPath,
    Record,
    conditions_of,
    first,
    paths_of,
)
from recservice.formats.mapping.settings import FieldMapping, text_of

IDENTITY = "missing old rows"
TRUNCATE = "a truncated table"
SNAPSHOT = "a new connector snapshot"
UNREAD_SNAPSHOT = "unread rows of a connector snapshot"
FLATTENING = "flattened records"
COLUMN_TYPE = "an unreadable column type"


_TABLE = paths_of("source.table | __table | __source_table")
_TABLE_FIELDS = frozenset(
    prefix + name
    for prefix in ("source.", "__source_", "__")
    for name in ("name", "db", "schema", "table")
)
_SNAPSHOT_KIND = paths_of("source.snapshot | __source_snapshot | __snapshot")
_REWRITE = "Set the transform's delete.tombstone.handling.mode to rewrite"
_CONTEXT_REMEDY = "Export the table again, and build the context with that export's --as-of."
_GRAPH_REMEDY = "Deleted rows count until the graph's window has passed them."
_RETRACT_IF = "retract_if = { __deleted = true }"


class Finding(NamedTuple):
    kind: str
    message: str
    time_ms: int | None
    """None if the record does not say when it happened."""


class ChangeChecker:
    """Checks the records of one mapping, whole or flattened. Any thread may call it."""

    def __init__(self, mapping: FieldMapping, follows: bool, remedy: str = "") -> None:
        """`remedy` says how to make up for missed changes, in place of the usual sentence."""
        self._follows = follows
        self._remedy = remedy or (_CONTEXT_REMEDY if follows else _GRAPH_REMEDY)
        self._ids = paths_of(mapping.user), paths_of(mapping.item or mapping.influencer)
        self._weight = paths_of(mapping.weight)
        self._times = paths_of(mapping.time), paths_of(mapping.retract_time)
        self._only_if = conditions_of(mapping.only_if)
        self._skip_if = conditions_of(mapping.skip_if)
        self._retract_if = conditions_of(mapping.retract_if)
        self._retract_if_set = [path.text for path in paths_of(mapping.retract_if_set)]
        self._is_whole = reads_whole_records(self._ids[0])
        self._needs_deleted = DELETED in mapping.paths()
        self._single_ids = [paths for paths in self._ids if paths[0].in_each is None]
        self._row_filter = list(filter(self._reads_column, self._only_if))
        self._row_time = list(filter(self._is_column, self._times[0]))
        self._needs_row_time = bool(self._row_time) and self._row_time == self._times[0]
        self._first_streamed_ms: int | None = None

    def check(self, record: Record) -> Finding | None:
        finding = self._check_whole(record) if self._is_whole else self._check_flat(record)
        # A topic can hold several tables, of which the mapping picks one.
        if finding and is_change(record) and self._is_of_another_table(record):
            return None
        return finding

    def check_tombstone(self) -> Finding | None:
        """A finding if a tombstone means that a delete was missed.

        A tombstone is harmless if the mapping reads the delete before it, or never retracts
        anything.
        """
        reads_deletes = self._is_whole or self._retract_if or self._needs_deleted
        if reads_deletes or not (self._follows or self._retract_if_set):
            return None
        message = (
            "A delete came as a tombstone, which has no ids, so nothing was retracted. If "
            f"ExtractNewRecordState flattens the topic: {_REWRITE}, and map {_RETRACT_IF}."
        )
        return Finding(FLATTENING, message, None)

    def check_types(self, record: Record) -> Finding | None:
        """A finding if a mapped column is a decimal or a date that came without its schema."""
        if TYPED in record or not is_change(record):
            return None
        also = ", or value.converter.schemas.enable to true"
        for paths in (*self._ids, self._weight):
            value, path = first(record, paths)
            for each in value[:1] if type(value) is list else [value]:
                if looks_like_decimal(each):
                    reason = f"{path} is an encoded decimal. {DECIMAL_REMEDY}{also}."
                    return _finding(COLUMN_TYPE, reason, record)
                if type(each) is float and paths is not self._weight:
                    reason = f"{path} is a floating-point number, not an id. {DECIMAL_REMEDY}."
                    return _finding(COLUMN_TYPE, reason, record)
        for paths in self._times:
            value, path = first(record, filter(self._is_column, paths))
            if type(value) is int and 0 < abs(value) < MAX_DAYS:
                reason = f"{path} is a date, as a number of days. {DATE_REMEDY}{also}."
                return _finding(COLUMN_TYPE, reason, record)
        return None

    def _check_whole(self, record: Record) -> Finding | None:
        op = record.get("op")
        if op is None and self._is_flattened(record):
            message = (
                "The mapping reads after and before, but ExtractNewRecordState has flattened the "
                "records. Remove that transform, or use the mapping for flattened records."
            )
            return _finding(FLATTENING, message, record)
        if op == "r":
            return self._check_snapshot(record, record.get("ts_ms"))
        if op == "t":
            return self._truncated(record)
        self._note_streamed(record.get("ts_ms"))
        if op in ("u", "d") and self._retract_if and "before" in record:
            old = with_old_row(record)
            if (old is None or self._is_blanked(old, old["after"])) and self._is_read(record):
                return _without_old_row(record)
        return None

    def _check_flat(self, record: Record) -> Finding | None:
        deleted, op = record.get(DELETED), record.get("__op")
        if deleted is None:
            if op is None and not self._needs_deleted:
                return None  # These are not Debezium's records.
            if self._follows or self._retract_if or self._retract_if_set or self._needs_deleted:
                message = (
                    f"A record has no {DELETED}, so deletes cannot be seen. Flatten the topic "
                    f"with ExtractNewRecordState. {_REWRITE}, and map {_RETRACT_IF}."
                )
                return _finding(FLATTENING, message, record)
        if DELETED in self._retract_if_set and type(deleted) is str:
            message = (
                f'ExtractNewRecordState sets {DELETED} on every row, to "false" if the row is '
                f"live, so retract_if_set is the wrong key for it. Map {_RETRACT_IF}."
            )
            return _finding(FLATTENING, message, record)
        if op == "r":
            return self._check_snapshot(record, record.get("__ts_ms"))
        self._note_streamed(record.get("__ts_ms") if op else None)
        if text_of(deleted) != "true" or not self._is_read(record):
            return None
        if not self._needs_deleted and not any(each.holds(record) for each in self._retract_if):
            message = f"A deleted row was read as a live one. Map {_RETRACT_IF}."
            return _finding(FLATTENING, message, record)
        row = {name: value for name, value in record.items() if not name.startswith("__")}
        return _without_old_row(record) if self._is_blanked(record, row) else None

    def _is_flattened(self, record: Record) -> bool:
        """For a mapping of whole records: whether the user's column is at the top level instead."""
        in_rows = (path for path in self._ids[0] if path.names[0] in ROWS and path.names[1:])
        has_column = any(path.names[1] in record for path in in_rows)
        return has_column and first(record, self._ids[0])[0] is None

    def _note_streamed(self, sent_ms: Any) -> None:
        """Remember the earliest time at which the connector sent a change, not a snapshot row."""
        earliest_ms = self._first_streamed_ms
        if type(sent_ms) is int and (earliest_ms is None or sent_ms < earliest_ms):
            self._first_streamed_ms = sent_ms

    def _check_snapshot(self, record: Record, sent_ms: Any) -> Finding | None:
        """A finding if a snapshot's row shows that changes may have been missed.

        A connector sends its first snapshot before any change, so a snapshot sent later is a new
        one.
        """
        if first(record, _SNAPSHOT_KIND)[0] == "incremental":
            return None  # An incremental snapshot is requested, and changes keep streaming.
        streamed_ms, table = self._first_streamed_ms, table_of(record)
        if type(sent_ms) is int and streamed_ms is not None and streamed_ms < sent_ms:
            kind = SNAPSHOT
            message = (
                f"Debezium took a new snapshot of {table}, as it does when its replication slot "
                f"is lost. Changes made while it had no slot may be missing. {self._remedy}"
            )
        elif self._follows and not self._is_read(record):
            kind = UNREAD_SNAPSHOT
            message = (
                f"Debezium took a snapshot of {table}, as it does when it first starts or has lost "
                "its replication slot. The mapping skips those rows, so a context that was built "
                f"before then may lack changes. {self._remedy}"
            )
        else:
            return None
        # The missing changes came before the connector's snapshot, so a context that is built as of
        # that moment has them. The finding is dated just before it.
        time_ms = commit_time_ms(record)
        return Finding(kind, message, time_ms and time_ms - 1)

    def _truncated(self, record: Record) -> Finding:
        message = (
            f"TRUNCATE emptied {table_of(record)} without naming its rows, so they still count. "
            f"{self._remedy} Use DELETE to remove rows."
        )
        return _finding(TRUNCATE, message, record)

    def _is_column(self, path: FieldPath) -> bool:
        return is_column(path, self._is_whole)

    def _reads_column(self, condition: Condition) -> bool:
        return any(map(self._is_column, condition.paths))

    def _is_read(self, record: Record) -> bool:
        """Whether the mapping wants this kind of record, whatever its row holds."""
        return _passes(
            record,
            (each for each in self._only_if if not self._reads_column(each)),
            (each for each in self._skip_if if not self._reads_column(each)),
        )

    def _is_of_another_table(self, record: Record) -> bool:
        def on_table(conditions: list[Condition]) -> Iterable[Condition]:
            return (each for each in conditions if first(record, each.paths)[1] in _TABLE_FIELDS)

        return not _passes(record, on_table(self._only_if), on_table(self._skip_if))

    def _is_blanked(self, record: Record, row: Record) -> bool:
        """Whether an old row has only its key, and fillers in columns that the mapping needs.

        Postgres sends such rows unless the table has REPLICA IDENTITY FULL. This is a heuristic: an
        id can really be 0, and another column NULL, so one such value is seldom enough.
        """
        ids = [first(record, paths)[0] for paths in self._single_ids]
        blank_ids = sum(map(_is_blank, ids))
        time = first(record, self._row_time)[0]
        if time is not None and blank_ids < 2:
            return _is_blank(time)
        filtered = [first(record, each.paths)[0] for each in self._row_filter]
        if time is not None:  # A real time may be part of the key, so a filtered column decides.
            return _is_blank(time) or not filtered or any(map(_is_blank, filtered))
        if blank_ids == 2 or "" in ids or "" in filtered:
            return True
        if self._needs_row_time and all(each.holds(record) for each in self._row_filter):
            return True
        if blank_ids:
            fillers = sum(value is not None and _is_blank(value) for value in row.values())
            return fillers + (None in ids) > 1
        if any(map(_is_blank, filtered)):
            return sum(map(_is_blank, row.values())) >= max(len(row) - len(ids), 2)
        return False


def _is_blank(value: Any) -> bool:
    """Whether the value may be Debezium's filler for an absent column: NULL, or a type's zero."""
    if type(value) is str:
        return value in ("", "0", "AA==") or value.startswith("1970-01-01")
    return value is None or (type(value) is not bool and value == 0)


def _passes(record: Record, only_if: Iterable[Condition], skip_if: Iterable[Condition]) -> bool:
    is_skipped = any(each.holds(record) for each in skip_if)
    return not is_skipped and all(each.holds(record) for each in only_if)


def table_of(record: Record) -> str:
    name = first(record, _TABLE)[0]
    return name[:64] if type(name) is str and name.isprintable() else "the table"


def _finding(kind: str, message: str, record: Record) -> Finding:
    return Finding(kind, message, commit_time_ms(record))


def _without_old_row(record: Record) -> Finding:
    table = table_of(record)
    name = "NAME" if table == "the table" else table
    message = (
        f"A delete or an update of {table} came without its whole old row, so that row may still "
        f"count. Run ALTER TABLE {name} REPLICA IDENTITY FULL. A context then needs a new build."
    )
    return _finding(IDENTITY, message, record)
