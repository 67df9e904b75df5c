"""The base class of the two ingesters of the catalog. `catalog_parts.py` has the two.

The catalog is optional. Unless the settings have a section for it, its ingester is *dormant* until
the topic exists: it creates nothing, and only asks whether the topic is there. So a team that
never uses the catalog needs no new topic and no new right in Kafka.
"""

import logging
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import xxhash

from recservice.cluster.members import Health
from recservice.errors import DamagedFileError, InvalidInputError, UnavailableError
from recservice.graphs.catalog.checkpoint import CatalogCheckpoint
from recservice.graphs.catalog.records import CatalogRecords
from recservice.graphs.catalog.table import RecordTable
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS
from recservice.log.base import Bookmark, Gap, NotAuthorizedError, Records
from recservice.log.resuming import lost_since
from recservice.log.window import gap_end_ms
from recservice.node.ingest.ingester import BATCH_RECORDS, POLL_S, IngestResources
from recservice.node.ingest.replaying import ReplayingIngester
from recservice.node.publishing import CLOCK_TOLERANCE_MS
from recservice.settings.schema import Settings
from recservice.storage.disk import LaterFormatError
from recservice.times import now_ms, timestamp
from recservice.v1.status_pb2 import CatalogStatus

_SAVE_EVERY_S = 1
_DORMANT_POLL_S = 0.5
_DENIED_POLL_S = 60  # A broker logs every request that it denies.
_AHEAD_EFFECT = "Until then, no other record can replace it."

logger = logging.getLogger(__name__)


class CatalogIngester[Part](ReplayingIngester):
    """Reads one part of the catalog. `on_change` is called whenever `visible` is replaced.

    Besides the two threads of every ingester, a third saves what has changed, once a second.
    """

    _staged: Part

    def __init__(
        self,
        name: str,
        settings: Settings,
        resources: IngestResources,
        on_change: Callable[[], None],
    ) -> None:
        stream = settings.catalog_stream(name)
        super().__init__(stream, settings.data, resources)
        self._settings, self._on_change = settings.catalog, on_change
        self._skew_ms, self._decoder = stream.topic.max_skew_ms, stream.decoder
        if not self._log.is_shared:  # Publish has judged every date, by the max_skew of that time.
            self._decoder = replace(self._decoder, skew_ms=MAX_TIME_MS)
        self._checkpoint_folder = stream.folder_in(settings.data)
        self._checkpoint = CatalogCheckpoint(self._checkpoint_folder)
        self._is_wanted, self._ask_again_at = threading.Event(), 0.0
        if settings.has_catalog_section or self._checkpoint.exists():
            self._is_wanted.set()
        self._woke_at: float | None = None
        self._newest_ms = MIN_TIME_MS
        self._outlived_log = False
        """The log was cut back or made anew, so the table may have records that the log lacks."""
        self._read_with = self._mapping_digest()
        """The mapping by which the table's earliest records were read."""
        self._to_save: tuple[RecordTable, Bookmark] | None = None
        self._saved: tuple[RecordTable, Bookmark] | None = None
        self.visible: Part | None = None
        """What queries may use. None until the topic has been read, and after a refusal."""

    @abstractmethod
    def _part_of(self, table: RecordTable) -> Part: ...

    @abstractmethod
    def _table_of(self, part: Part) -> RecordTable: ...

    @abstractmethod
    def _with_records(self, records: CatalogRecords) -> Part:
        """The staged part, with these records applied."""

    @abstractmethod
    def _handle_loss(self, until_ms: int, cause: str) -> None:
        """Keep records that were logged up to this time, and are lost, from revealing anything."""

    def wake(self) -> None:
        """End the dormancy, and create the topic if it is missing."""
        self._is_wanted.set()

    @property
    def is_dormant(self) -> bool:
        return not self._is_wanted.is_set()

    @property
    def is_in_use(self) -> bool:
        """Whether any record has been read."""
        table = self._table_of(self.visible) if self.visible else None
        return table is not None and (table.count > 0 or table.has_dropped)

    @property
    def caught_up(self) -> bool:
        return self.visible is not None

    @property
    def health(self) -> Health:
        """An ingester that has just woken has yet to look up its topic, but is not cut off."""
        has_just_woken = (
            self._woke_at is not None and time.monotonic() < self._woke_at + _SAVE_EVERY_S
        )
        return Health.FRESH if self.is_dormant or has_just_woken else super().health

    def _has_topic_to_read(self) -> bool:
        if self.is_dormant:
            asked_ms = now_ms()
            if self._may_have_topic():
                self._woke_at = time.monotonic()
                self.wake()
                return True
            self._all_readable_ms, self.has_replayed = asked_ms, True
            if self.visible is None:
                self.visible = self._part_of(RecordTable())
                self._on_change()
            self._sleep_while_dormant()
        return not self.is_dormant

    def _may_have_topic(self) -> bool:
        """A deployment from before the catalog has no rights to its topics, and must still work."""
        if time.monotonic() < self._ask_again_at:
            return False
        try:
            return self._log.has_topic(self.topic)
        except NotAuthorizedError:
            self._ask_again_at = time.monotonic() + _DENIED_POLL_S
            return False

    def _sleep_while_dormant(self) -> None:
        for _ in range(round(_DORMANT_POLL_S / POLL_S)):
            self._woke_at = time.monotonic()
            if self._workers.stopping.is_set() or self._is_wanted.wait(POLL_S):
                return

    def _restore(self) -> None:
        self._staged, saved = self._part_of(RecordTable()), None
        try:
            if self._checkpoint.exists():
                saved = self._load()
        except LaterFormatError:
            raise
        except DamagedFileError as error:
            logger.error("%s Reading %s from the log again.", error, self.subject)
        self._replay_from(saved.positions if saved else {}, saved)
        self._monitor_retention()
        self._workers.repeat(f"save {self.subject}", self._save, _SAVE_EVERY_S)

    def _load(self) -> Bookmark | None:
        """Stage the saved table, and return where it ends. None if the log has to be read again."""
        facts = self._checkpoint.facts()
        if facts["source"] != self._source:
            raise InvalidInputError(
                f"{self._checkpoint_folder} holds records from {facts['source']}, not from "
                f"{self._source}. Restore the settings. Or delete that folder, and keep callers "
                "away until you have published all the records again."
            )
        saved = Bookmark(facts["topic_id"], dict(facts["positions"]), dict(facts["epochs"]))
        self._outlived_log = facts["outlived_log"]
        is_in_log = not (
            self._outlived_log or lost_since(self._log, self.topic, saved, self.last_end.bookmark)
        )
        try:
            table = self._checkpoint.load()
        except DamagedFileError:
            if not is_in_log:
                self._handle_loss(now_ms(), f"{self._checkpoint_folder} and the log are damaged.")
            raise
        if is_in_log and self._settings_want_more(facts, table) and self._log_has_all_of(table):
            logger.info("Reading %s from the log again, for its new settings.", self.subject)
            return None
        self._staged, self._newest_ms = self._part_of(table), facts["newest_ms"]
        self._saved, self._read_with = (table, saved), facts["mapping"]
        self._problems.report_if(
            self._read_with != self._mapping_digest(),
            f"mapping of {self.subject}",
            "The mapping has changed, but the log no longer has all the earlier records, so they "
            "count as the old mapping read them. Publish them all again to a new topic, name that "
            f"in the settings, and delete {self._checkpoint_folder}.",
        )
        return saved

    def _settings_want_more(self, facts: dict[str, Any], table: RecordTable) -> bool:
        has_more_room = table.has_dropped and facts["max_items"] < self._settings.max_items
        return bool(has_more_room or facts["mapping"] != self._mapping_digest())

    def _log_has_all_of(self, table: RecordTable) -> bool:
        starts = self._log.starts(self.topic)
        if not (table.has_dropped and any(starts.values())):
            return not any(starts.values())
        kept_from = self._log.positions_at(self.topic, max(table.horizon.time_ms, 0))
        return all(start < kept_from.get(number, 0) for number, start in starts.items() if start)

    def _mapping_digest(self) -> str:
        mapping = self._decoder.mapping
        text = mapping.model_dump_json(exclude_defaults=True) if mapping else ""
        return xxhash.xxh3_64_hexdigest(text.encode())

    def _ingest_next(self) -> None:
        self._read(BATCH_RECORDS)
        self._update_problems()

    def _apply_records(self, records: Records) -> Mapping[int, str]:
        batch, logged_ms, reasons, alarms = self._decoder.decode(records.values, records.logged_ms)
        self._alarms.add(alarms)
        self._dated_ahead += int(np.count_nonzero(batch.times_ms > logged_ms + CLOCK_TOLERANCE_MS))
        self._newest_ms = int(batch.times_ms.max(initial=self._newest_ms))
        self._staged = self._with_records(batch)
        return reasons

    def _handle_gap(self, gap: Gap) -> None:
        super()._handle_gap(gap)
        if gap.resumed_offset <= gap.wanted_offset:
            self._outlived_log = True  # This server still has what it had read.
            return
        until_ms = now_ms()
        try:
            until_ms = gap_end_ms(self._log, self.topic, gap, until_ms)
        except UnavailableError as error:
            logger.warning("The gap is taken to reach up to now: %s", error)
        # A lost record may have been dated ahead, and so have replaced one that was dated ahead.
        until_ms = min(max(until_ms, self._newest_ms), until_ms + self._skew_ms)
        self._handle_loss(until_ms, f"Offset {gap.wanted_offset:,} of {self.topic} is gone.")

    def _make_visible(self) -> bool:
        latest = None if self.refusal else self._staged
        if latest is not self.visible:
            self.visible = latest
            self._on_change()
        # After a refusal nothing is saved, so the next start meets the same loss.
        if latest is not None:
            self._to_save = self._table_of(latest), self._reader.bookmark
        return latest is not None

    def _update_problems(self) -> None:
        # No later record proves that the catalog was repaired, so an alarm stays until a restart.
        self._alarms.show(MIN_TIME_MS)
        if self._newest_ms <= now_ms() + self._skew_ms:
            self._clear_ahead()
        else:
            self._report_ahead(f"A record from {self.topic}", self._newest_ms, _AHEAD_EFFECT)

    def _save(self) -> None:
        if (state := self._to_save) is None:
            return
        if not (any(state[1].positions.values()) or self._outlived_log):
            return
        table, (topic_id, positions, epochs) = state
        with self._problems.reporting(f"saving {self.subject}", OSError, UnavailableError):
            if state != self._saved:
                facts = {
                    "source": self._source,
                    "topic_id": topic_id,
                    "positions": sorted(positions.items()),
                    "epochs": sorted(epochs.items()),
                    "newest_ms": self._newest_ms,
                    "max_items": self._settings.max_items,
                    "mapping": self._read_with,
                    "outlived_log": self._outlived_log,
                }
                self._checkpoint.save(table, facts)
                self._saved = state
            self._trim(table, positions)

    def _trim(self, table: RecordTable, saved: Mapping[int, int]) -> None:
        """Let the embedded log delete the records that are too old to be applied again."""
        if not self._log.is_shared:
            cut_ms = max(table.horizon.time_ms - self._skew_ms, 0)
            before = min(self._log.positions_at(self.topic, cut_ms)[0], saved.get(0, 0))
            self._trimmer.release(self.topic, self.subject, {0: before * table.has_dropped})

    def close(self) -> None:
        self._save()
        super().close()

    def status(self) -> CatalogStatus:
        fields, table = (
            self._status_fields(),
            self._table_of(self.visible) if self.visible else RecordTable(),
        )
        return CatalogStatus(
            **fields,
            name=self.stream.name,
            records=table.count,
            size_bytes=table.size_bytes,
            horizon=timestamp(table.horizon.time_ms) if table.has_dropped else None,
            dated_ahead=self._dated_ahead,
            max_skew=timedelta(milliseconds=self._skew_ms),
        )
