"""The ingesters of item records and of account records. They differ in what they do about a loss.

An item whose record is lost can be hidden like any unknown item, so the node goes on answering.
Most accounts have no record, so the same cannot be done for them, and the node stops answering.
"""

from recservice.graphs.catalog.catalog import Accounts
from recservice.graphs.catalog.indexing import Horizon
from recservice.graphs.catalog.records import CatalogRecords
from recservice.graphs.catalog.table import RecordTable
from recservice.kernels.compiler import INT64_MAX
from recservice.node.ingest.catalog import CatalogIngester
from recservice.times import format_time
from recservice.v1.status_pb2 import CatalogStatus

_WARNING_SHARE = 0.75
_DROPPED_SHARE = 0.1  # A drop rewrites the whole table, so it makes room for many records.


class ItemIngester(CatalogIngester[RecordTable]):
    def _part_of(self, table: RecordTable) -> RecordTable:
        limit = self._settings.max_items
        return table.newest(limit - int(_DROPPED_SHARE * limit)) if table.count > limit else table

    def _table_of(self, part: RecordTable) -> RecordTable:
        return part

    def _with_records(self, records: CatalogRecords) -> RecordTable:
        return self._part_of(self._staged.with_records(records))

    def _handle_loss(self, until_ms: int, cause: str) -> None:
        """A lost record may have replaced any record up to its own time, so those go too."""
        self._staged = self._staged.past(Horizon(until_ms, INT64_MAX))

    def _update_problems(self) -> None:
        super()._update_problems()
        table, limit = self._staged, self._settings.max_items
        self._problems.report_if(
            table.count >= _WARNING_SHARE * limit and not table.has_dropped,
            f"room in {self.subject}",
            f"It holds {table.count:,} records. Above {limit:,} it drops the oldest, and from then "
            "on hides every item that has no record. Raise catalog.max_items to put that off.",
        )
        subject = f"dropped records of {self.subject}"
        if table.has_dropped and self._settings.unknown == "show":
            self._problems.report(
                subject,
                f"The records up to {format_time(table.horizon.time_ms)} are gone, at max_items or "
                "with a gap in the log, so every item that has no record is hidden. To accept "
                'that, set catalog.unknown to "hide".',
            )

    def status(self) -> CatalogStatus:
        status = super().status()
        status.max_records = self._settings.max_items
        status.hides_unknown = self._settings.unknown == "hide" or status.HasField("horizon")
        return status


class AccountIngester(CatalogIngester[Accounts]):
    def _part_of(self, table: RecordTable) -> Accounts:
        return Accounts.of(table)

    def _table_of(self, part: Accounts) -> RecordTable:
        return part.records

    def _with_records(self, records: CatalogRecords) -> Accounts:
        return self._staged.with_records(records)

    def _handle_loss(self, until_ms: int, cause: str) -> None:
        self._refuse(
            f"{cause} Hidden accounts might come back. Restore the log. Or name a new topic in "
            f"catalog.accounts.topic, delete {self._checkpoint_folder}, and keep callers away "
            "until you have published the accounts' records again."
        )
