"""Evaluating the standing queries, for the partitions whose leases this node holds.

The emitter takes batches from the backlog. Its *current position* in a graph's topic is the end of
the last batch that it took. Each query has its own progress under each lease, which may have been
saved by another node or before a restart. There are three cases:

- The progress equals the current position. The query is *up to date*, and the next batch is
  evaluated for it.
- The progress is behind, as after a failover or a pause. The events in between are read from the
  log again, and evaluated all at once. The query is then up to date.
- The progress is ahead in some partition of the log. Batches are skipped for that query until the
  current position has reached or passed the progress everywhere.
"""

import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

from recservice.cluster.leases import Lease, Leases
from recservice.cluster.progress import LogPosition, LogPositions, QueryProgress
from recservice.cluster.standing_registry import Registered, StandingRegistry
from recservice.errors import InvalidInputError, NotFoundError, UnavailableError
from recservice.graphs.network.scope import Network, Scope
from recservice.graphs.realtime.events import Events, concatenate_events
from recservice.graphs.realtime.item_index import ItemIndexCache, ItemIndexedView
from recservice.log.base import records_between
from recservice.node.emission.candidate_producer import CandidateProducer, StoppedError
from recservice.node.ingest.backlog import Backlog, Batch, GraphAtPosition
from recservice.node.ingest.events import GraphIngester
from recservice.node.ingest.live_network import LiveNetwork
from recservice.node.problems import Problems
from recservice.standing.matching import Candidates, Matcher, MatchTask
from recservice.standing.pattern import pattern_of
from recservice.standing.rechecking import still_visible
from recservice.standing.validation import graphs_of

_IDLE_S = 0.02
_VALIDATE_EVERY_S = 2
# These errors leave a query's progress where it is, so the query catches up once they end.
_ERRORS_THAT_PAUSE = NotFoundError, InvalidInputError, UnavailableError


class _RunningQuery:
    """What the emitter keeps for one registration of a standing query."""

    def __init__(self, registered: Registered) -> None:
        self.registered, self.query = registered, registered.query
        self.graphs, self.pattern = graphs_of(self.query), pattern_of(self.query)
        self.subject = f"the input of {self.query.name}"
        self.validated_at: dict[Lease, float] = {}
        """When the progress under each lease that is not up to date was last checked in the log."""

    def progress_in(self, lease: Lease) -> QueryProgress:
        """This query's progress under the lease. Without any, it starts from its registration."""
        return lease.progress.get(self.registered.id) or QueryProgress(self.registered.start)

    def set_progress(self, lease: Lease, progress: QueryProgress) -> None:
        lease.progress = {**lease.progress, self.registered.id: progress}


class Emitter:
    """One thread calls `run`.

    Delivery is at least once, because progress moves only after the log has acknowledged the
    candidates.
    """

    def __init__(
        self,
        registry: StandingRegistry,
        backlog: Backlog,
        ingesters: Mapping[str, GraphIngester],
        live_network: LiveNetwork,
        producer: CandidateProducer,
        problems: Problems,
    ) -> None:
        self._registry, self._backlog, self._ingesters = registry, backlog, ingesters
        self._live_network, self._producer, self._problems = live_network, producer, problems
        self._running: dict[str, _RunningQuery] = {}
        self._graphs_at: dict[str, GraphAtPosition] = {}
        """Each graph at the current position, which is just before the batch being evaluated."""
        self._item_indexes, self._matcher = ItemIndexCache(), Matcher()
        # These three last for one pass of `run`. The caches pay off after a failover, when all
        # queries need the same from the log.
        self._network: Network | None = None
        self._missed_cache: dict[str, Events] = {}
        self._translated_cache: dict[str, LogPosition] = {}
        self._closing, self._finished = threading.Event(), threading.Event()

    def run(self, leases: Leases) -> None:
        """Evaluate batches until `close` has been called and the backlog is empty."""
        try:
            while (batch := self._backlog.take(_IDLE_S)) or not self._closing.is_set():
                with leases.borrowed() as borrowed:
                    self._sync_with_registry(borrowed)
                    self._network = self._live_network.current
                    self._evaluate_all(list(filter(self._is_mapped, borrowed)), batch)
                self._network, self._missed_cache, self._translated_cache = None, {}, {}
                if batch:
                    self._graphs_at[batch.graph] = batch.after
                self._producer.trim()
        finally:
            self._finished.set()

    def close(self, timeout_s: float) -> None:
        """Wait for `run` to finish the backlog. Call it once no more batches come."""
        self._closing.set()
        self._producer.give_up.set()
        self._finished.wait(timeout_s)

    def _sync_with_registry(self, leases: Sequence[Lease]) -> None:
        """Start newly registered queries, and forget removed ones along with their progress."""
        known = {each.id: each for each in self._registry.known.values()}
        if known.keys() != self._running.keys():
            for id_ in self._running.keys() - known.keys():
                self._problems.clear(self._running[id_].subject)
                for lease in leases:
                    lease.progress = {
                        i: progress for i, progress in lease.progress.items() if i != id_
                    }
            self._running = {i: self._running.get(i) or _RunningQuery(known[i]) for i in known}
        # With no queries left, free the indexes by item and the matcher's memory.
        if not known:
            self._item_indexes, self._matcher = ItemIndexCache(), Matcher()

    def _is_mapped(self, lease: Lease) -> bool:
        """Whether the lease's partitions are mapped.

        A partition that is dropped and at once assigned again may be unmapped for a moment.
        """
        network = self._network
        return network is not None and network.snapshot.held.issuperset(self._partitions([lease]))

    def _evaluate_all(self, leases: Sequence[Lease], batch: Batch | None) -> None:
        if not (leases and self._running):
            return
        if batch and batch.size:
            batch = batch._replace(events=[concatenate_events(batch.events)])
        for running in self._running.values():
            with (
                suppress(StoppedError),
                self._problems.reporting(running.subject, *_ERRORS_THAT_PAUSE),
            ):
                self._evaluate(running, leases, batch)

    def _evaluate(
        self, running: _RunningQuery, leases: Sequence[Lease], batch: Batch | None
    ) -> None:
        """Let one query catch up where it is behind, and then evaluate the batch for it."""
        if not running.registered.is_understood:
            raise NotFoundError("It was registered by a later release. Upgrade, or remove it.")
        if missing := set(running.graphs) - self._ingesters.keys():
            raise NotFoundError(f"The graph {min(missing)} is not in this server's settings.")
        if not self._graphs_at.keys() >= set(running.graphs):
            return
        current = {graph: self._graphs_at[graph].end for graph in running.graphs}
        others = [lease for lease in leases if not _is_up_to_date(running, lease, current)]
        self._catch_up(running, others, current)
        up_to_date = [lease for lease in leases if _is_up_to_date(running, lease, current)]
        if up_to_date and batch and batch.graph in current:
            after = current | {batch.graph: batch.after.end}
            chunks = self._match_batch(running, up_to_date, batch)
            self._emit(running, up_to_date, chunks, batch.size, after)

    def _match_batch(
        self, running: _RunningQuery, leases: Sequence[Lease], batch: Batch
    ) -> Iterable[Candidates]:
        """The candidates that the batch fires, in chunks."""
        if not batch.size:
            return ()
        task, graph_index = self._task(running, leases), running.graphs.index(batch.graph)
        # Use the follows as they were when the batch was read, so that a later follow fires
        # nothing. They cannot be used if the snapshot has since been rolled back to before them.
        follows_then = batch.live_follows.get(running.query.context)
        if follows_then and follows_then.since_ms <= task.scope.context.as_of_ms:
            task = task._replace(scope=task.scope.with_changes(follows_then.changes))
        return self._matcher.of_batch(
            task, self._view(running), graph_index, concatenate_events(batch.events)
        )

    def _catch_up(
        self, running: _RunningQuery, leases: Sequence[Lease], current: LogPositions
    ) -> None:
        """For each of these leases that is not ahead, emit what it has missed up to `current`."""
        self._validate_progress(running, leases, current)
        behind = [
            lease
            for lease in leases
            if _is_at_or_before(running.progress_in(lease).log_positions, current)
        ]
        # Leases that come from one node have the same positions, and are evaluated together.
        while behind:
            log_positions = running.progress_in(behind[0]).log_positions
            group = [
                lease
                for lease in behind
                if running.progress_in(lease).log_positions == log_positions
            ]
            behind = [lease for lease in behind if lease not in group]
            task = self._task(running, group)
            check = self._producer.stop_check_for(running.registered, group)
            missed = [
                self._missed_events(graph, log_positions[graph], check) for graph in running.graphs
            ]
            chunks = self._matcher.of_missed(task, self._view(running), missed)
            self._emit(running, group, chunks, sum(len(each.users) for each in missed), current)

    def _missed_events(
        self, graph: str, position: LogPosition, check: Callable[[], None]
    ) -> Events:
        if (key := f"{graph} {position}") not in self._missed_cache:
            graph_at = self._graphs_at[graph]
            self._missed_cache[key] = self._ingesters[graph].read_again(
                position.positions, graph_at, check
            )
        return self._missed_cache[key]

    def _validate_progress(
        self, running: _RunningQuery, leases: Sequence[Lease], current: LogPositions
    ) -> None:
        """Correct the progress under these leases, if the log has lost the records it refers to.

        Such progress might otherwise never be reached. It is checked on every pass while its topic
        or leaders differ from the current ones, and otherwise every `_VALIDATE_EVERY_S`.
        """
        now = time.monotonic()
        running.validated_at = {
            lease: running.validated_at.get(lease, -math.inf) for lease in leases
        }
        for lease in leases:
            progress = running.progress_in(lease)
            may_be_invalid = not all(
                _is_comparable(saved, current[graph])
                for graph, saved in progress.log_positions.items()
            )
            if may_be_invalid or now > running.validated_at[lease] + _VALIDATE_EVERY_S:
                start = running.registered.start
                log_positions = {
                    g: self._resume_position(g, saved, start[g])
                    for g, saved in progress.log_positions.items()
                }
                running.validated_at[lease] = now
                if log_positions != progress.log_positions:
                    running.set_progress(lease, progress._replace(log_positions=log_positions))

    def _resume_position(
        self, graph: str, position: LogPosition, registered_at: LogPosition
    ) -> LogPosition:
        """The position in the log as it is now, from which a query goes on.

        If records were lost, the position moves back, but not to before the query's registration.
        """
        translated = self._translated(graph, position)
        if not records_between(position.positions, translated.positions):
            return translated
        floor = self._translated(graph, registered_at).positions
        if not registered_at.epochs and registered_at.topic_id == translated.topic_id:
            # Without leader epochs, nothing tells where the log was truncated. Take the offsets of
            # the registration, up to the log's end, since what was logged before them is old.
            ends = self._ingesters[graph].last_end.positions
            floor = {p: min(at, ends.get(p, 0)) for p, at in registered_at.positions.items()}
        positions = {
            p: min(max(offset, floor.get(p, 0)), position.positions.get(p, 0))
            for p, offset in translated.positions.items()
        }
        is_same_log = position.source == translated.source
        return translated._replace(positions=positions) if is_same_log else translated

    def _translated(self, graph: str, position: LogPosition) -> LogPosition:
        if (key := f"{graph} {position}") not in self._translated_cache:
            self._translated_cache[key] = self._ingesters[graph].position_in_current_log(position)
        return self._translated_cache[key]

    def _emit(
        self,
        running: _RunningQuery,
        leases: Sequence[Lease],
        chunks: Iterable[Candidates],
        event_count: int,
        log_positions: LogPositions,
    ) -> None:
        """Deliver the candidates, then move each lease that is still valid to `log_positions`."""

        def recheck(chunk: Candidates) -> Candidates:
            """Apply what has changed during a large fan-out, or while a broker was absent."""
            network = self._live_network.current
            if network is self._network or not len(chunk.partitions):
                return chunk
            valid = [lease for lease in leases if lease.is_valid()]
            if network is None or not network.snapshot.held.issuperset(self._partitions(valid)):
                raise StoppedError
            return still_visible(chunk, self._scope(running, network))

        emitted = self._producer.deliver(running.registered, leases, chunks, recheck)
        for lease in leases:
            if lease.is_valid():
                _, seen, emitted_before = running.progress_in(lease)
                running.set_progress(
                    lease,
                    QueryProgress(
                        log_positions, seen + event_count, emitted_before + emitted[lease.partition]
                    ),
                )

    def _partitions(self, leases: Sequence[Lease]) -> list[int]:
        count = self._network.snapshot.manifest.partitions if self._network else 0
        return [number for lease in leases for number in lease.covers(count)]

    def _view(self, running: _RunningQuery) -> ItemIndexedView:
        return self._item_indexes.view([self._graphs_at[graph].view for graph in running.graphs])

    def _scope(self, running: _RunningQuery, network: Network | None) -> Scope:
        if network is None:
            raise StoppedError
        items = self._ingesters[running.query.trigger.graph].items
        return network.scope(running.query.context, items, to_notify=True)

    def _task(self, running: _RunningQuery, leases: Sequence[Lease]) -> MatchTask:
        return MatchTask(
            running.pattern, self._scope(running, self._network), self._partitions(leases)
        )


def _is_up_to_date(running: _RunningQuery, lease: Lease, current: LogPositions) -> bool:
    progress = lease.progress.get(running.registered.id)
    return progress is not None and progress.log_positions == current


def _is_comparable(position: LogPosition, other: LogPosition) -> bool:
    """Whether both are of one topic under the same leaders, so that offsets can be compared."""
    return (position.source, position.topic_id, position.epochs) == (
        other.source,
        other.topic_id,
        other.epochs,
    )


def _is_at_or_before(log_positions: LogPositions, current: LogPositions) -> bool:
    """Whether no offset is past `current`, and all of them can be compared with it."""
    return all(
        _is_comparable(position, current[graph])
        and not records_between(position.positions, current[graph].positions)
        for graph, position in log_positions.items()
    )
