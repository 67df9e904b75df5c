"""Sending a checked file of events, follows or catalog records, at full speed or as a replay."""

import time
from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from recservice.client.catalog_files import serialized_records
from recservice.client.clients import Client
from recservice.client.operations.health import READY_POLL_S
from recservice.client.operations.publishing import (
    EVENTS_PER_CALL,
    PublishTotals,
    Timestamper,
    checked_response,
)
from recservice.errors import InvalidInputError, RecServiceError, UnavailableError
from recservice.formats.events.encoding import encode_batch, id_columns
from recservice.formats.files import Progress, Staged
from recservice.limits import DEFAULT_MAX_SKEW
from recservice.times import now_ms
from recservice.v1.events_pb2 import PublishRequest

_Times = NDArray[np.int64]

_REPLAY_POLL_S = 0.01


class FileSender:
    """Publishes rows to the graph, the context or the part of the catalog that a request names."""

    def __init__(self, client: Client, destination: PublishRequest) -> None:
        """Fails at once if there is no server, and waits for one that is starting."""
        self._client, self.destination = client, destination
        client.status()
        deadline = time.monotonic() + client.timeout_s
        # Publishing works before the whole cluster is ready, so poll with an empty Publish.
        while True:
            try:
                client.call("Publish", self.destination)
                break
            except UnavailableError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(READY_POLL_S)
        status = client.status()
        graphs = [each for each in status.graphs if each.name == self.destination.graph]
        follows = [each for each in status.follows if each.context == destination.context]
        parts = [each for each in status.catalog if each.name == destination.catalog]
        self._max_skews = [each.max_skew for found in (graphs, follows, parts) for each in found]
        self.as_of_ms = next(
            (f.as_of.ToMilliseconds() for f in follows if f.HasField("as_of")), None
        )
        """The moment that the context's snapshot describes. Follows dated earlier do not count."""

    def latest_ms(self) -> int | None:
        """The latest time that the server now accepts for a row.

        None if the status gave no `max_skew`, as with a proxy whose nodes do not answer.
        """
        if self.destination.catalog and not self._max_skews:
            # The status leaves out a catalog that has neither settings nor records.
            return now_ms() + DEFAULT_MAX_SKEW // timedelta(milliseconds=1)
        return next((now_ms() + skew.ToMilliseconds() for skew in self._max_skews), None)

    def send(
        self, rows: Staged, speed: float | None, wait: bool, progress: Progress
    ) -> PublishTotals:
        """With `speed`, replays the rows in order of time, sped up by that factor."""
        # Concatenated protobuf messages parse as one, so this prefix addresses each request.
        header, sent = self.destination.SerializeToString(), 0
        totals = PublishTotals()
        for records, count in self._serialized(rows, speed):
            try:
                totals.add(checked_response(self._client.call("Publish", header + records), count))
            except RecServiceError as error:
                raise type(error)(
                    f"{error} The first {sent:,} of {rows.count:,} rows were published. "
                    "Publishing rows again with the same times changes no answer."
                ) from None
            sent += count
            progress(sent / rows.count)
        if wait:
            self._client.call("Publish", header + PublishRequest(wait=True).SerializeToString())
        if self.as_of_ms is not None and not (speed or totals.too_old):
            totals.too_old = rows.count_before(self.as_of_ms)  # Release 0.1 does not count them.
        return totals

    def _serialized(self, rows: Staged, speed: float | None) -> Iterator[tuple[bytes, int]]:
        """Yields the records of each request, and how many they are."""
        if part := self.destination.catalog:
            started_ms = now_ms()
            for batch in rows.batches(EVENTS_PER_CALL):
                yield from serialized_records(batch, _times_ms(batch, started_ms), part)
        else:
            for batch, times_ms in _replayed(rows, speed) if speed else _stamped(rows):
                yield encode_batch(batch, times_ms), len(batch)


def _times_ms(batch: pa.RecordBatch, default_ms: int) -> _Times:
    return np.array(batch["time_ms"].fill_null(default_ms), np.int64)


def _stamped(rows: Staged) -> Iterator[tuple[pa.RecordBatch, _Times]]:
    """Yields each batch with its times. A row with no time gets the time when sending began."""
    started_ms, stamper, retracting = now_ms(), Timestamper(), False
    for batch in rows.batches(EVENTS_PER_CALL):
        times_ms = _times_ms(batch, started_ms)
        retracting = retracting or batch["retract"].true_count > 0
        if retracting and batch["time_ms"].null_count:
            for i, row in enumerate(batch.to_pylist()):
                if row["time_ms"] is None:
                    key = tuple(row[name] for name in id_columns(batch))
                    times_ms[i] = stamper.stamp(key, row["retract"], started_ms)
        yield batch, times_ms


def _replayed(rows: Staged, speed: float) -> Iterator[tuple[pa.RecordBatch, _Times]]:
    """Yields the rows as they become due, each dated with the moment when it was due."""
    if rows.oldest_ms is None or rows.newest_ms is None:
        raise InvalidInputError("--speed replays by time, but the file has no times.")
    started_ms = None
    for batch in rows.batches(EVENTS_PER_CALL, by_time=True):
        if started_ms is None:
            encode_batch(batch[:0], np.zeros(0, np.int64))  # Compile before the clock starts.
            started_ms = now_ms()
        elapsed_ms = (_times_ms(batch, rows.newest_ms) - rows.oldest_ms) / speed
        due_ms, sent = started_ms + np.minimum(elapsed_ms, 2**60).astype(np.int64), 0
        while sent < len(batch):
            due = int(np.searchsorted(due_ms, now_ms(), side="right"))
            if due > sent:
                yield batch[sent:due], due_ms[sent:due]
                sent = due
            if sent < len(batch):
                time.sleep(_REPLAY_POLL_S)
