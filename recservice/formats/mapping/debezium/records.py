"""The records in which Debezium describes a change to a row of a table.

A whole record has the operation in `op`, the old row in `before`, the new row in `after`, and the
table and the time of the commit in `source`. A record flattened by ExtractNewRecordState is the
row itself, with such extra fields as `__deleted` and `__op`.
"""

from collections.abc import Iterable
from typing import Any

from recservice.formats.mapping.paths import FieldPath, Record, first, paths_of
from recservice.times import MIN_EPOCH_US

DELETED = "__deleted"
ROWS = "after", "before"
OPERATIONS = "op", "__op", DELETED
"""The fields that say what kind of change a record is."""
UNAVAILABLE = "__debezium_unavailable_value"
"""Stands for a large value that an update left alone, unless the table sends its old rows."""

_COMMIT_TIME = paths_of("source.ts_ms | __source_ts_ms")


def is_change(record: Record) -> bool:
    is_whole = "op" in record and ("after" in record or "before" in record)
    return is_whole or DELETED in record or "__op" in record


def is_deletion(record: Record) -> bool:
    is_whole_deletion = record.get("op") == "d" and is_change(record)
    return is_whole_deletion or record.get(DELETED) in (True, "true") or record.get("__op") == "d"


def is_snapshot_row(record: Record) -> bool:
    return "r" in (record.get("op"), record.get("__op"))


def reads_whole_records(id_paths: Iterable[FieldPath]) -> bool:
    """Whether a mapping that finds an id at these paths is for whole records."""
    return any(path.names[0] in ROWS and path.names[1:] for path in id_paths)


def is_column(path: FieldPath, is_whole: bool) -> bool:
    """Whether the path leads into the row, and not to what Debezium says about the change."""
    return path.names[0] in ROWS if is_whole else not path.text.startswith("__")


def change_paths(mapped: Iterable[str]) -> list[str]:
    """What has to be read, besides the mapped paths, to recognize a change and its old row."""
    old = (f"before.{path.partition('.')[2]}" for path in mapped if path.startswith("after."))
    return [*OPERATIONS, *(path.text for path in _COMMIT_TIME), *old]


def commit_time_ms(record: Record) -> int | None:
    """When the database committed the change, or None if the record has no plausible time."""
    time_ms = first(record, _COMMIT_TIME)[0]
    return time_ms if type(time_ms) is int and 0 < time_ms < MIN_EPOCH_US else None


def with_old_row(record: Record) -> Record | None:
    """The record with its old row in `after` too, so that any mapping reads the old row."""
    if record.get("op") in ("u", "d") and type(record.get("before")) is dict:
        return record | {"after": record["before"]}
    return None


def with_new_row(record: Record) -> Record:
    """The record with its new row in `before` too, so that no path can lead to an old value."""
    if record.get("before") and (record.get("after") or record.get("op") == "u"):
        return record | {"before": record.get("after")}
    return record


def fallback_columns(alternatives: Iterable[list[FieldPath]]) -> frozenset[str]:
    """The columns that a mapping reads as `after.x | before.x`, for the sake of deletes."""
    return frozenset(
        path.names[1]
        for paths in alternatives
        for at, path in enumerate(paths)
        if path.names[0] == "before"
        and len(path.names) > 1
        and any(earlier.names == ["after", *path.names[1:]] for earlier in paths[:at])
    )


def with_nulls_kept(update: Record, columns: frozenset[str]) -> Record:
    """The update, changed so that a column set to NULL does not fall back to its old value."""
    after: Any = update.get("after")
    if type(after) is not dict:
        return update
    nulled = {column: None for column in columns if column in after and after[column] is None}
    return update | {"before": update["before"] | nulled} if nulled else update
