"""What has been erased, kept up with the topic of erasures."""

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

_CURRENT_S = 30


class ErasureIngester(ReplayingIngester):
    _draft: Erased

    def __init__(
        self,
        stream: Stream[ErasureDecoder],
        data: Path | None,
        shared: IngestResources,
        on_change: Callable[[], None],
    ) -> None:
        super().__init__(stream, data, shared)
        self._decode, self._on_change = stream.decoder, on_change
        self._tally, self._tallied = self._folder and self._folder / "tally.json", 0
        self.erased: Erased | None = None

    @property
    def caught_up(self) -> bool:
        return self.erased is not None

    def current(self) -> Erased:
        """With all that was logged before the call."""
        deadline = time.monotonic() + _CURRENT_S
        while self.erased is None:
            if self._workers.stopping.wait(POLL_S / 10) or time.monotonic() > deadline:
                raise self._unread()
        try:
            self.wait_for_end(_CURRENT_S)
        except (DeadlineError, UnavailableError):
            raise self._unread() from None
        return self.erased

    def _unread(self) -> UnavailableError:
        unread = f"The latest erasures have yet to be read from {self.topic}."
        return UnavailableError(" ".join([unread, *self._problems.about(self.subject)]))

    def _restore(self) -> None:
        if self._tally and self._tally.exists():
            earlier = read_document(self._tally, FORMAT_VERSION)
            if earlier["source"] != self._source:
                raise InvalidInputError(
                    f"This server's {earlier['count']:,} erasures are in {earlier['source']}, and "
                    f"it would now read {self._source}. Delete {self._tally} to start without "
                    "them, and erase them all again before anyone asks."
                )
            self._tallied = earlier["count"]
        self._draft = Erased.nothing()
        self._replay_from({})
        self._guard_against_loss()

    def _advance(self) -> None:
        self._read(BATCH_RECORDS)

    def _cross(self, gap: Gap) -> None:
        super()._cross(gap)
        self._problems.report(
            "gap in erasures",
            f"{self.topic} has lost records, so a server that starts now may show what was erased. "
            "Erase it all again.",
        )

    def _take_in(self, records: Records) -> Mapping[int, str]:
        users, items, reasons = self._decode(records.values)
        self._draft = Erased(self._draft.users.with_ids(users), self._draft.items.with_ids(items))
        return reasons

    def _publish(self) -> bool:
        if self._draft != self.erased:
            self.erased = self._draft
            self._on_change()
            self._keep_tally(sum(map(len, self._draft)))
        return True

    def _keep_tally(self, count: int) -> None:
        """So that the next start can tell if the log has fewer."""
        self._problems.report_if(
            count < self._tallied,
            "missing erasures",
            f"{self.topic} has {count:,}, but had {self._tallied:,}. Erase the others again.",
        )
        if self._tally and count > self._tallied:
            with self._problems.noting("counting erasures", OSError):
                write_document(
                    self._tally, FORMAT_VERSION, {"source": self._source, "count": count}
                )
                self._tallied = count

    def status(self) -> ErasuresStatus:
        fields = self._status_fields()
        users, items = map(len, self.erased) if self.erased else (0, 0)
        return ErasuresStatus(**fields, users=users, items=items)
