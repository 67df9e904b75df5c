"""Detects, in Debezium's records, that the catalog may no longer match the source table.

Most checks are those for a context, in `checks.py`. But the catalog needs only the id of a deleted
row, and it reads deletes whether or not the mapping names them.
"""

from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.debezium.checks import IDENTITY, ChangeChecker, Finding, table_of
from recservice.formats.mapping.debezium.records import (
    commit_time_ms,
    is_change,
    is_column,
    is_deletion,
    reads_whole_records,
    with_old_row,
)
from recservice.formats.mapping.paths import Record, either, first, paths_of
from recservice.formats.mapping.settings import FieldMapping

MISSING_COLUMN = "a missing column"

_REMEDY = "Erase each row that was deleted meanwhile, or insert it and delete it again."


class CatalogChecker:
    """Checks the records of the table that one mapping reads. Any thread may call it."""

    def __init__(self, mapping: CatalogMapping) -> None:
        as_follows = FieldMapping.model_construct(
            user=mapping.id,
            influencer=mapping.author or mapping.id,
            time=mapping.time,
            retract_if=mapping.retract_if,
            retract_if_set=mapping.retract_if_set,
        )
        self._shared = ChangeChecker(as_follows, True, _REMEDY)
        self.check_tombstone = self._shared.check_tombstone
        self.check_types = self._shared.check_types
        self._id = paths_of(mapping.id)
        self._is_whole = reads_whole_records(self._id)
        # Protobuf leaves out a NULL, and its paths are checked against the descriptor instead.
        flags = () if mapping.descriptor_set else mapping.hiding_paths()
        self._hiding_columns = [
            paths
            for paths in map(paths_of, flags)
            if all(
                is_column(path, self._is_whole) and path.names[self._is_whole :] for path in paths
            )
        ]

    def check(self, record: Record) -> Finding | None:
        finding = self._shared.check(record)
        if is_deletion(record):
            return self._check_deletion(record)
        if finding and finding.kind != IDENTITY:
            return finding
        return self._check_columns(record) if is_change(record) else None

    def _check_deletion(self, record: Record) -> Finding | None:
        if first(with_old_row(record) or record, self._id)[0] not in (None, "", 0, "0"):
            return None
        message = (
            f"A delete of {table_of(record)} came without {either(self._id)}, so that row may "
            f"still be shown. Check that path, and set REPLICA IDENTITY FULL. {_REMEDY}"
        )
        return Finding(IDENTITY, message, commit_time_ms(record))

    def _check_columns(self, record: Record) -> Finding | None:
        """Debezium sends every column, even if it is NULL. So one that is absent is misnamed."""
        row = record.get("after") if self._is_whole else record
        if type(row) is not dict:
            return None
        for paths in self._hiding_columns:
            if not any(path.names[self._is_whole] in row for path in paths):
                message = (
                    f"A row of {table_of(record)} has no column for {either(paths)}, so rows that "
                    "should be hidden or unlisted may be shown. Correct that path in the mapping."
                )
                return Finding(MISSING_COLUMN, message, commit_time_ms(record))
        return None
