"""Adding, inspecting and removing standing queries. Any node can, for the whole cluster."""

import threading
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from recservice.cluster.coordinator import Coordinator, Folder
from recservice.cluster.members import format_partitions
from recservice.cluster.progress import LogPositions, Progress, QueryProgress, progress_of
from recservice.cluster.standing_registry import Registered, StandingRegistry
from recservice.errors import AlreadyExistsError, DeadlineError, InvalidInputError, UnavailableError
from recservice.limits import MAX_STANDING_QUERIES
from recservice.log.base import Log, records_between
from recservice.node.ingest.events import GraphIngester
from recservice.node.reconciler import Reconciler
from recservice.standing.validation import graphs_of
from recservice.times import now_ms, timestamp
from recservice.v1.standing_pb2 import AddStandingQueryResponse, Registration, StandingQuery

_POLL_S = 0.05
_REMOVAL_WAIT_S = 2


class StandingQueries:
    """Any thread may call it. A deadline is a time of `time.monotonic()`."""

    def __init__(
        self,
        reconciler: Reconciler,
        ingesters: Mapping[str, GraphIngester],
        log: Log,
        closing: threading.Event,
    ) -> None:
        self._reconciler, self._ingesters = reconciler, ingesters
        self._log, self._closing = log, closing
        self._coordinator: Coordinator = reconciler.coordinator
        self._registry: StandingRegistry = reconciler.registry

    def add(self, query: StandingQuery, replace: bool, deadline: float) -> AddStandingQueryResponse:
        """Register a normalized query, and block until it is active for every served partition.

        A query that it replaces first gets to deliver the candidates of all events so far.
        """
        changed = False
        # Loop until the registry has this query. A write fails if another caller came first.
        while not (old := self._registry.read().get(query.name)) or old.query != query:
            if old and not replace:
                raise AlreadyExistsError(
                    f"A different standing query is called {query.name}. "
                    "Pass --replace to replace it."
                )
            if not old and len(self._registry.read()) >= MAX_STANDING_QUERIES:
                raise InvalidInputError(
                    f"{MAX_STANDING_QUERIES} standing queries are the most allowed. Remove one."
                )
            self._log.open_topic(query.output.topic)
            graphs = self._ingesters.keys() & {*graphs_of(query), *(old.start if old else ())}
            ends = {graph: self._ingesters[graph].look_up_end() for graph in graphs}
            if old:
                self._wait_until_delivered(old, ends, deadline)
            start = {graph: ends[graph] for graph in graphs_of(query)}
            changed = self._registry.put(query, start, now_ms(), old)
        registered = old
        if pending := self._wait_for_progress(lambda progress: registered.id in progress, deadline):
            raise DeadlineError(
                f"{query.name} is registered, but not yet active for {format_partitions(pending)}. "
                "It will be evaluated from the moment of its registration."
            )
        registration = self._describe(registered, self._progress())
        return AddStandingQueryResponse(registration=registration, changed=changed)

    def _wait_until_delivered(self, old: Registered, ends: LogPositions, deadline: float) -> None:
        if self._wait_for_progress(
            lambda progress: not _lag(_progress_of_query(old, progress), ends), deadline
        ):
            raise DeadlineError(
                f"{old.query.name} was not replaced: its candidates are still being delivered. "
                "Try again, or remove it first."
            )

    def _wait_for_progress(
        self, condition: Callable[[Progress], bool], deadline: float
    ) -> Collection[int]:
        """Wait until the progress of every served partition meets the condition.

        Returns the partitions whose progress still does not at the deadline.
        """
        while True:
            progress = self._progress()
            pending = [
                p
                for p in self._reconciler.served_partitions()
                if not condition(progress.get(p, {}))
            ]
            if not pending or time.monotonic() > deadline:
                return pending
            if self._closing.wait(_POLL_S):
                raise UnavailableError("The server is stopping.")

    def _progress(self) -> dict[int, Progress]:
        """The progress of all queries, by partition."""
        entries = self._coordinator.read(Folder.PROGRESS)
        saved = {int(name): progress_of(entry.value) for name, entry in entries.items()}
        # This node's own leases have progress that is a moment newer than what was saved.
        own = self._reconciler.leases.held.values()
        return saved | {lease.partition: lease.progress for lease in own if lease.is_valid()}

    def get(self, name: str) -> Registration:
        return self._describe(self._registry.get(name), self._progress())

    def all(self) -> list[Registration]:
        progress = self._progress()
        return [self._describe(each, progress) for each in self._registry.read().values()]

    def _describe(self, registered: Registered, progress: Mapping[int, Progress]) -> Registration:
        partitions = range(self._reconciler.lease_count or 1)
        by_partition = [
            _progress_of_query(registered, progress.get(partition, {})) for partition in partitions
        ]
        ends = {graph: ingester.last_end for graph, ingester in self._ingesters.items()}
        return Registration(
            query=registered.query,
            registered=timestamp(registered.registered_ms),
            events_seen=min(each.events_seen for each in by_partition),
            candidates_emitted=sum(each.candidates_emitted for each in by_partition),
            lag=max(_lag(each, ends) for each in by_partition),
        )

    def remove(self, name: str, deadline: float) -> None:
        while not self._registry.remove(old := self._registry.get(name)):
            pass
        # The query is already removed. This wait only gives the nodes time to hear of that.
        with suppress(UnavailableError):
            deadline = min(deadline, time.monotonic() + _REMOVAL_WAIT_S)
            self._wait_for_progress(lambda progress: old.id not in progress, deadline)


def _progress_of_query(registered: Registered, progress: Progress) -> QueryProgress:
    return progress.get(registered.id) or QueryProgress(registered.start)


def _lag(progress: QueryProgress, ends: LogPositions) -> int:
    """How many offsets the progress is behind the ends, summed over the query's graphs."""
    return sum(
        records_between(ends[graph].positions, progress.log_positions[graph].positions)
        for graph in progress.log_positions.keys() & ends.keys()
    )
