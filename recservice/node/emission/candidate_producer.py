"""Appending candidates to the log, with retries, for as long as their leases are valid."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from recservice.cluster.leases import Lease
from recservice.cluster.standing_registry import Registered, StandingRegistry
from recservice.errors import UnavailableError
from recservice.formats.protobuf_json.converter import converter_for
from recservice.kernels.compiler import I64
from recservice.log.base import AppendError, Log
from recservice.node.problems import Problems
from recservice.standing.matching import Candidates
from recservice.v1.standing_pb2 import FORMAT_JSON, Candidate

# Kafka's producer gives up sooner by itself. A retry before it has given up would make duplicates.
_DELIVERY_TIMEOUT_S = 600
_FIRST_RETRY_S = 0.25
_MAX_RETRY_S = 4
_CHECK_EVERY_S = 0.25
_TRIM_EVERY_S = 0.2


class StoppedError(Exception):
    """This node must drop its current work, as when a lease is lost. Progress does not move."""


class CandidateProducer:
    """Only the emitter's thread may call its methods."""

    def __init__(
        self, log: Log, registry: StandingRegistry, max_kept: int, problems: Problems
    ) -> None:
        self._log, self._registry = log, registry
        self._max_kept, self._problems = max_kept, problems
        self._open_topics: set[str] = set()
        self._untrimmed: set[str] = set()
        self._trimmed_at = 0.0
        self.give_up = threading.Event()
        """Once it is set, a delivery that fails is not tried again."""

    def stop_check_for(self, registered: Registered, leases: Sequence[Lease]) -> Callable[[], None]:
        """A function that raises StoppedError once the query is gone, or all these leases are."""

        def check() -> None:
            current = self._registry.known.get(registered.query.name)
            is_current = current is not None and current.id == registered.id
            if not is_current or not any(lease.is_valid() for lease in leases):
                self._problems.clear(_subject(registered))
                raise StoppedError

        return check

    def deliver(
        self,
        registered: Registered,
        leases: Sequence[Lease],
        chunks: Iterable[Candidates],
        recheck: Callable[[Candidates], Candidates],
    ) -> Counter[int]:
        """Append all chunks, and return how many candidates were sent, by the lease's partition.

        It retries until it succeeds or raises StoppedError. Meanwhile the backlog fills, which
        holds the graphs back. Only the failed candidates are sent again, and they pass through
        `recheck` before each try.
        """
        check, emitted = self.stop_check_for(registered, leases), Counter[int]()
        for unsent in chunks:
            pause_s = _FIRST_RETRY_S
            while True:
                # Opening a topic can take seconds, so the leases are checked after it.
                is_open = self._open_topic(registered)
                check()
                unsent = recheck(_of_valid_leases(unsent, leases))
                failed_rows = np.arange(len(unsent.partitions))
                if is_open:
                    failed_rows = self._append(registered, unsent)
                lease_numbers = np.delete(unsent.partitions, failed_rows) % leases[0].out_of
                emitted.update(dict(enumerate(np.bincount(lease_numbers).tolist())))
                if not len(failed_rows):
                    break
                unsent = unsent.take(failed_rows)
                self._pause(pause_s, leases, check)
                pause_s = min(2 * pause_s, _MAX_RETRY_S)
        return emitted

    def _pause(self, seconds: float, leases: Sequence[Lease], check: Callable[[], None]) -> None:
        """Sleep before a retry. Once `give_up` is set, end the leases, so that `check` raises."""
        for _ in range(round(seconds / _CHECK_EVERY_S)):
            if self.give_up.wait(_CHECK_EVERY_S):
                for lease in leases:
                    lease.ended = True
            check()

    def _open_topic(self, registered: Registered) -> bool:
        topic = registered.query.output.topic
        try:
            if topic not in self._open_topics:
                self._log.open_topic(topic)
        except UnavailableError as error:
            self._problems.report(_subject(registered), error)
            return False
        self._open_topics.add(topic)
        return True

    def _append(self, registered: Registered, chunk: Candidates) -> I64:
        """Append a chunk, and return the indexes of the candidates that have to be sent again."""
        output, values = registered.query.output, chunk.values
        rows = np.arange(len(chunk.partitions))
        try:
            if len(rows):
                if output.format == FORMAT_JSON and self._log.is_shared:
                    values = converter_for(Candidate.DESCRIPTOR).convert_each(values)
                self._log.append(output.topic, values, _DELIVERY_TIMEOUT_S, chunk.users)
                self._untrimmed.add(output.topic)
        except UnavailableError as error:
            self._open_topics.discard(output.topic)  # The topic may have been deleted.
            self._problems.report(_subject(registered), error)
            return rows[error.unsent_rows] if isinstance(error, AppendError) else rows
        self._problems.clear(_subject(registered))
        return rows[:0]

    def trim(self) -> None:
        """Delete all but the newest `max_kept` candidates of each topic in the embedded log."""
        if self._log.is_shared or time.monotonic() < self._trimmed_at + _TRIM_EVERY_S:
            return
        self._trimmed_at = time.monotonic()
        with self._problems.reporting("trimming candidates", UnavailableError):
            while self._untrimmed:
                topic = self._untrimmed.pop()
                self._log.trim(topic, {0: self._log.ends(topic)[0] - self._max_kept})


def _subject(registered: Registered) -> str:
    return f"standing query {registered.query.name}"


def _of_valid_leases(chunk: Candidates, leases: Sequence[Lease]) -> Candidates:
    """The chunk without the candidates of leases that have been lost."""
    if not (lost := [lease.partition for lease in leases if not lease.is_valid()]):
        return chunk
    return chunk.take(np.flatnonzero(~np.isin(chunk.partitions % leases[0].out_of, lost)))
