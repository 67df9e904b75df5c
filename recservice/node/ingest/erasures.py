"""The ingester of erasures, which keeps the sets of erased users and items up to date."""

import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from recservice.errors import DeadlineError, InvalidInputError, UnavailableError
from recservice.graphs.network.erased import Erased
from recservice.log.base import Gap, Records
from recservice.node.ingest.ingester import BATCH_RECORDS, POLL_S, IngestResources
from recservice.node.ingest.replaying import ReplayingIngester
from recservice.node.ingest.tally import TALLY_FILE, read_tally, write_tally
from recservice.settings.streams import ErasureDecoder, Stream
from recservice.v1.status_pb2 import ErasuresStatus

_MAX_WAIT_S = 30


class ErasureIngester(ReplayingIngester):
    """Reads the whole topic at each start. `on_change` is called whenever `erased` is replaced.

    With a data folder, it saves the number of erasures, so that the next start can tell if the log
    has lost some. If any are missing, `erased` is None, and the node does not answer.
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
        self._count_file, self._saved_count = self._folder and self._folder / TALLY_FILE, 0
        self._saving = threading.Lock()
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
            is_hopeless = self.refusal or time.monotonic() > deadline
            if is_hopeless or self._workers.stopping.wait(POLL_S / 10):
                raise self._behind_error()
        try:
            self.wait_for_end(_MAX_WAIT_S)
        except DeadlineError, UnavailableError:
            raise self._behind_error() from None
        if (erased := self.erased) is None:
            raise self._behind_error()
        return erased

    def _behind_error(self) -> UnavailableError:
        message = f"The latest erasures have yet to be read from {self.topic}."
        return UnavailableError(" ".join([message, *self._problems.about(self.subject)]))

    def _restore(self) -> None:
        if self._count_file and (saved := read_tally(self._count_file)):
            if saved["source"] != self._source:
                raise InvalidInputError(
                    f"This server's {saved['count']:,} erasures are in {saved['source']}, and "
                    f"it would now read {self._source}. Delete {self._count_file} to start without "
                    "them, and erase them all again before anyone asks."
                )
            self._saved_count = saved["count"]
            # Otherwise as many other erasures in a new topic would pass for the lost ones.
            if saved.get("topic_id") not in (None, "", self.last_end.topic_id):
                self._refuse(
                    f"{self.topic} has been made anew, and had {self._saved_count:,} erasures. "
                    f"{self._remedy}"
                )
        self._staged = Erased.nothing()
        self._replay_from({})
        self._monitor_retention()

    def _ingest_next(self) -> None:
        self._read(BATCH_RECORDS)

    def _handle_gap(self, gap: Gap) -> None:
        super()._handle_gap(gap)
        # After a cut, this server still has what it had read. The tally stops the next start.
        if gap.resumed_offset > gap.wanted_offset:
            self._refuse(
                f"Offset {gap.wanted_offset:,} of {self.topic} is deleted or damaged, so erased "
                "ids would come back. Restore the log; or name a new topic in erasures.topic, and "
                "keep callers away until you have erased them all again."
            )

    def _apply_records(self, records: Records) -> Mapping[int, str]:
        users, items, reasons = self._decode(records.values)
        self._staged = Erased(
            self._staged.users.with_ids(users), self._staged.items.with_ids(items)
        )
        return reasons

    def _end_replay(self) -> None:
        if (count := sum(map(len, self._staged))) < self._saved_count and not self.refusal:
            self._refuse(
                f"{self.topic} has {count:,} erasures, but had {self._saved_count:,}. "
                f"{self._remedy}"
            )

    @property
    def _remedy(self) -> str:
        return (
            f"Restore the log; or delete {self._count_file}, start again, and keep callers away "
            "until you have erased them all again."
        )

    def _make_visible(self) -> bool:
        latest = None if self.refusal else self._staged
        if latest != self.erased:
            self.erased = latest
            self._on_change()
            self._save_count()
        return latest is not None

    def _check_topic(self) -> None:
        self._save_count()  # The last attempt may have found the disk full.
        super()._check_topic()

    def _save_count(self) -> None:
        with self._saving, self._problems.reporting("counting erasures", OSError):
            count = sum(map(len, self.erased or ()))
            if self._count_file and count > self._saved_count:
                place = {"source": self._source, "topic_id": self.last_end.topic_id}
                write_tally(self._count_file, place | {"count": count})
                self._saved_count = count

    def status(self) -> ErasuresStatus:
        fields = self._status_fields()
        users, items = map(len, self.erased) if self.erased else (0, 0)
        return ErasuresStatus(**fields, users=users, items=items)
