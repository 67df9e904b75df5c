"""Decides which of a team's records the catalog reads, and which of them end their row.

A skipped record leaves the earlier record of its id in effect. So, unlike for events, `only_if` and
`skip_if` skip a record only if it cannot be news about a row that the catalog holds.
"""

from collections.abc import Callable

from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.debezium.records import OPERATIONS, is_column, reads_whole_records
from recservice.formats.mapping.paths import (
    Condition,
    Record,
    RowFilter,
    SkippedError,
    first,
    paths_of,
)


class CatalogFilter:
    def __init__(self, mapping: CatalogMapping) -> None:
        self._all = RowFilter(mapping)
        is_whole = reads_whole_records(paths_of(mapping.id))

        def reads_column(condition: Condition) -> bool:
            return any(is_column(path, is_whole) for path in condition.paths)

        def reads(names: set[str]) -> Callable[[Condition], bool]:
            return lambda condition: any(path.text in names for path in condition.paths)

        retractions = (*mapping.retract_if, mapping.retract_if_set)
        reads_retraction = reads({path.text for each in retractions for path in paths_of(each)})
        reads_operation = reads(set(OPERATIONS))
        self._on_columns = self._all.narrowed(reads_column)
        self._on_source = self._all.narrowed(
            lambda each: not reads_column(each) and not reads_operation(each)
        )
        self._on_retractions = self._all.narrowed(lambda each: not reads_retraction(each))

    def check_source(self, change: Record) -> None:
        """Raise SkippedError if one of Debezium's records is from another table or database."""
        self._on_source.check(change)

    def ends_row(self, change: Record) -> bool:
        """Whether the row in one of Debezium's records is filtered out, or deleted softly."""
        try:
            self._on_columns.check(change)
        except SkippedError:
            return True
        return self._all.retracts(change)

    def is_retraction(self, record: Record) -> bool:
        """For a record that is not Debezium's. Raises SkippedError if it is not to be read.

        A retraction often has little but its id, so only the fields that it has can filter it out.
        """
        if not self._all.retracts(record):
            self._all.check(record)
            return False
        on_its_fields = self._on_retractions.narrowed(
            lambda each: first(record, each.paths)[0] is not None
        )
        on_its_fields.check(record)
        return True
