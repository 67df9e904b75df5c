"""The ingester of erasures, which keeps the sets of erased users and items up to date."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path

from recservice.errors import DeadlineError, InvalidInputError, UnavailableError
from recservice.graphs.network.erased import Erased
from recservice.log.base import Gap, Records
from recservice.node.ingest.ingester import BATCH_RECORDS, POLL_S, IngestResources
from recservice.node.ingest.replaying import ReplayingIngester
from recservice.settings.streams import ErasureDecoder, Stream
from recservice.storage.disk import read_document, write_document
from recservice.v1.status_pb2 import ErasuresStatus

FORMAT_VERSION = 1

_MAX_WAIT_S = 30


class ErasureIngester(ReplayingIngester):
    """Reads the whole topic at each start. `on_change` is called whenever `erased` is replaced.

    With a data folder, it saves the number of erasures, so that the next start can tell if the log
    has lost some.
    """

    _staged: Erased

    def __init__(
        self,
        stream: Stream[ErasureDecoder],
        data: Path | None,
        resources: IngestResources,
        on_change: Callable[[], None],
    ) -> None:
        super().__init__(stream, data, resources)
        self._decode, self._on_change = stream.decoder, on_change
        self._count_file, self._saved_count = self._folder and self._folder / "tally.json", 0
        self.erased: Erased | None = None
        """What has been erased. None until the topic has been read to its end."""

    @property
    def caught_up(self) -> bool:
        return self.erased is not None

    def current(self) -> Erased:
        """Block until every erasure logged before the call has been read, and return them all.

        Raises UnavailableError if that takes too long.
        """
        deadline = time.monotonic() + _MAX_WAIT_S
        while self.erased is None:
            if self._workers.stopping.wait(POLL_S / 10) or time.monotonic() > deadline:
                raise self._behind_error()
        try:
            self.wait_for_end(_MAX_WAIT_S)
        except (DeadlineError, UnavailableError):
            raise self._behind_error() from None
        return self.erased

    def _behind_error(self) -> UnavailableError:
        message = f"The latest erasures have yet to be read from {self.topic}."
        return UnavailableError(" ".join([message, *self._problems.about(self.subject)]))

    def _restore(self) -> None:
        if self._count_file and self._count_file.exists():
            saved = read_document(self._count_file, FORMAT_VERSION)
            if saved["source"] != self._source:
                raise InvalidInputError(
                    f"This server's {saved['count']:,} erasures are in {saved['source']}, and "
                    f"it would now read {self._source}. Delete {self._count_file} to start without "
                    "them, and erase them all again before anyone asks."
                )
            self._saved_count = saved["count"]
        self._staged = Erased.nothing()
        self._replay_from({})
        self._monitor_retention()

    def _ingest_next(self) -> None:
        self._read(BATCH_RECORDS)

    def _handle_gap(self, gap: Gap) -> None:
        super()._handle_gap(gap)
        self._problems.report(
            "gap in erasures",
            f"{self.topic} has lost records, so a server that starts now may show what was erased. "
            "Erase it all again.",
        )

    def _apply_records(self, records: Records) -> Mapping[int, str]:
        users, items, reasons = self._decode(records.values)
        self._staged = Erased(
            self._staged.users.with_ids(users), self._staged.items.with_ids(items)
        )
        return reasons

    def _make_visible(self) -> bool:
        if self._staged != self.erased:
            self.erased = self._staged
            self._on_change()
            self._check_and_save_count(sum(map(len, self._staged)))
        return True

    def _check_and_save_count(self, count: int) -> None:
        """Show a problem if there are fewer erasures than were saved, and save a higher count."""
        self._problems.report_if(
            count < self._saved_count,
            "missing erasures",
            f"{self.topic} has {count:,}, but had {self._saved_count:,}. Erase the others again.",
        )
        if self._count_file and count > self._saved_count:
            with self._problems.reporting("counting erasures", OSError):
                write_document(
                    self._count_file, FORMAT_VERSION, {"source": self._source, "count": count}
                )
                self._saved_count = count

    def status(self) -> ErasuresStatus:
        fields = self._status_fields()
        users, items = map(len, self.erased) if self.erased else (0, 0)
        return ErasuresStatus(**fields, users=users, items=items)
