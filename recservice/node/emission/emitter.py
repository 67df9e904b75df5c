"""Running the standing queries, for the partitions whose leases this node has.

A query is in step for a partition if its progress is just where the emitter stands in the logs.
Then each batch is evaluated as it comes. If its progress is further on, the emitter lets batches
pass. If it is further back, the emitter makes up for the events in between, all at once.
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
from recservice.node.ingest.backlog import Backlog, Batch, Reached
from recservice.node.ingest.events import GraphIngester
from recservice.node.ingest.live_network import LiveNetwork
from recservice.node.problems import Problems
from recservice.standing.erasure import without_erased
from recservice.standing.matching import Candidates, Matcher, MatchTask
from recservice.standing.pattern import pattern_of
from recservice.standing.validation import graphs_of

_IDLE_S = 0.02
_LOOK_AT_LOG_S = 2
_PAUSING = NotFoundError, InvalidInputError, UnavailableError


class _Running:
    """What the emitter keeps for one registration."""

    def __init__(self, registered: Registered) -> None:
        self.registered, self.query = registered, registered.query
        self.graphs, self.pattern = graphs_of(self.query), pattern_of(self.query)
        self.subject = f"the input of {self.query.name}"
        self.looked_at: dict[Lease, float] = {}

    def done(self, lease: Lease) -> QueryProgress:
        return lease.progress.get(self.registered.id) or QueryProgress(self.registered.start)

    def note(self, lease: Lease, done: QueryProgress) -> None:
        lease.progress = {**lease.progress, self.registered.id: done}


class Emitter:
    """One thread runs it. Delivery is at least once: progress follows the delivery reports."""

    def __init__(
        self,
        registry: StandingRegistry,
        backlog: Backlog,
        ingesters: Mapping[str, GraphIngester],
        live: LiveNetwork,
        producer: CandidateProducer,
        problems: Problems,
    ) -> None:
        self._registry, self._backlog, self._ingesters = registry, backlog, ingesters
        self._live, self._producer, self._problems = live, producer, problems
        self._running: dict[str, _Running] = {}
        self._reached: dict[str, Reached] = {}
        self._item_sides, self._matcher = ItemIndexCache(), Matcher()
        # For one turn. After a failover, all queries need the same from the log.
        self._network: Network | None = None
        self._read: dict[str, Events] = {}
        self._carried: dict[str, LogPosition] = {}
        self._closing, self._finished = threading.Event(), threading.Event()

    def run(self, leases: Leases) -> None:
        """Until `close`, and then until the backlog is empty."""
        try:
            while (batch := self._backlog.take(_IDLE_S)) or not self._closing.is_set():
                with leases.borrowed() as borrowed:
                    self._refresh(borrowed)
                    self._network = self._live.current
                    self._attend_all(list(filter(self._is_mapped, borrowed)), batch)
                self._network, self._read, self._carried = None, {}, {}
                if batch:
                    self._reached[batch.graph] = batch.after
                self._producer.trim()
        finally:
            self._finished.set()

    def close(self, timeout_s: float) -> None:
        """Call it once no more batches come."""
        self._closing.set()
        self._producer.give_up.set()
        self._finished.wait(timeout_s)

    def _refresh(self, leases: Sequence[Lease]) -> None:
        known = {each.id: each for each in self._registry.known.values()}
        if known.keys() != self._running.keys():
            for id_ in self._running.keys() - known.keys():
                self._problems.clear(self._running[id_].subject)
                for lease in leases:
                    lease.progress = {i: done for i, done in lease.progress.items() if i != id_}
            self._running = {i: self._running.get(i) or _Running(known[i]) for i in known}
        if not known:
            self._item_sides, self._matcher = ItemIndexCache(), Matcher()

    def _is_mapped(self, lease: Lease) -> bool:
        """A partition that is dropped and assigned again at once may be away for a moment."""
        network = self._network
        return network is not None and network.snapshot.held.issuperset(self._partitions([lease]))

    def _attend_all(self, leases: Sequence[Lease], batch: Batch | None) -> None:
        if not (leases and self._running):
            return
        if batch and batch.size:
            batch = batch._replace(events=[concatenate_events(batch.events)])
        for running in self._running.values():
            with (
                suppress(StoppedError),
                self._problems.noting(running.subject, *_PAUSING),
            ):
                self._attend(running, leases, batch)

    def _attend(self, running: _Running, leases: Sequence[Lease], batch: Batch | None) -> None:
        if not running.registered.is_understood:
            raise NotFoundError("It was registered by a later release. Upgrade, or remove it.")
        if missing := set(running.graphs) - self._ingesters.keys():
            raise NotFoundError(f"The graph {min(missing)} is not in this server's settings.")
        if not self._reached.keys() >= set(running.graphs):
            return
        here = {graph: self._reached[graph].end for graph in running.graphs}
        self._catch_up(running, [lease for lease in leases if not _at(running, lease, here)], here)
        in_step = [lease for lease in leases if _at(running, lease, here)]
        if in_step and batch and batch.graph in here:
            after = here | {batch.graph: batch.after.end}
            self._emit(running, in_step, self._fired(running, in_step, batch), batch.size, after)

    def _fired(
        self, running: _Running, leases: Sequence[Lease], batch: Batch
    ) -> Iterable[Candidates]:
        if not batch.size:
            return ()
        task, number = self._task(running, leases), running.graphs.index(batch.graph)
        then = batch.overlay.get(running.query.context)
        if then and then.since_ms <= task.scope.context.as_of_ms:  # A later follow fires nothing.
            task = task._replace(scope=task.scope.with_changes(then.changes))
        return self._matcher.of_batch(
            task, self._view(running), number, concatenate_events(batch.events)
        )

    def _catch_up(self, running: _Running, leases: Sequence[Lease], here: LogPositions) -> None:
        self._carry_over(running, leases, here)
        behind = [lease for lease in leases if _is_before(running.done(lease).marks, here)]
        while behind:  # Leases that come from one node have the same marks, and go together.
            marks = running.done(behind[0]).marks
            group = [lease for lease in behind if running.done(lease).marks == marks]
            behind = [lease for lease in behind if lease not in group]
            task = self._task(running, group)
            check = self._producer.check_for(running.registered, group)
            missed = [self._missed(graph, marks[graph], check) for graph in running.graphs]
            chunks = self._matcher.of_missed(task, self._view(running), missed)
            self._emit(running, group, chunks, sum(len(each.users) for each in missed), here)

    def _missed(self, graph: str, mark: LogPosition, check: Callable[[], None]) -> Events:
        if (key := f"{graph} {mark}") not in self._read:
            reached = self._reached[graph]
            self._read[key] = self._ingesters[graph].read_again(mark.positions, reached, check)
        return self._read[key]

    def _carry_over(self, running: _Running, leases: Sequence[Lease], here: LogPositions) -> None:
        """Marks that are out of step may be of a log that is gone, and never be reached."""
        now = time.monotonic()
        running.looked_at = {lease: running.looked_at.get(lease, -math.inf) for lease in leases}
        for lease in leases:
            done = running.done(lease)
            is_doubtful = not all(
                _is_comparable(at, here[graph]) for graph, at in done.marks.items()
            )
            if is_doubtful or now > running.looked_at[lease] + _LOOK_AT_LOG_S:
                start = running.registered.start
                marks = {g: self._resume_at(g, at, start[g]) for g, at in done.marks.items()}
                running.looked_at[lease] = now
                if marks != done.marks:
                    running.note(lease, done._replace(marks=marks))

    def _resume_at(self, graph: str, mark: LogPosition, registered_at: LogPosition) -> LogPosition:
        """A mark that has to go back does not go back before the query's registration."""
        carried = self._in_this_log(graph, mark)
        if not records_between(mark.positions, carried.positions):
            return carried
        floor = self._in_this_log(graph, registered_at).positions
        if not registered_at.epochs and registered_at.topic_id == carried.topic_id:
            # Nothing tells where the cut was, but what was logged before the registration is old.
            ends = self._ingesters[graph].last_end.positions
            floor = {p: min(at, ends.get(p, 0)) for p, at in registered_at.positions.items()}
        positions = {
            p: min(max(offset, floor.get(p, 0)), mark.positions.get(p, 0))
            for p, offset in carried.positions.items()
        }
        return carried._replace(positions=positions) if mark.source == carried.source else carried

    def _in_this_log(self, graph: str, mark: LogPosition) -> LogPosition:
        if (key := f"{graph} {mark}") not in self._carried:
            self._carried[key] = self._ingesters[graph].carried_over(mark)
        return self._carried[key]

    def _emit(
        self,
        running: _Running,
        leases: Sequence[Lease],
        chunks: Iterable[Candidates],
        events: int,
        marks: LogPositions,
    ) -> None:
        scope = self._scope(running)

        def sift(chunk: Candidates) -> Candidates:
            """A large fan-out, or an absent broker, may outlast an erasure."""
            erased = self._live.erasures.erased or scope.erased
            return (
                chunk
                if erased == scope.erased
                else without_erased(chunk, erased, scope.of_accounts)
            )

        emitted = self._producer.deliver(running.registered, leases, chunks, sift)
        for lease in leases:
            if lease.is_valid():
                _, seen, before = running.done(lease)
                running.note(
                    lease, QueryProgress(marks, seen + events, before + emitted[lease.partition])
                )

    def _partitions(self, leases: Sequence[Lease]) -> list[int]:
        count = self._network.snapshot.manifest.partitions if self._network else 0
        return [number for lease in leases for number in lease.covers(count)]

    def _view(self, running: _Running) -> ItemIndexedView:
        return self._item_sides.view([self._reached[graph].view for graph in running.graphs])

    def _scope(self, running: _Running) -> Scope:
        if self._network is None:
            raise StoppedError
        accounts_of = self._ingesters[running.query.trigger.graph].accounts_of
        return self._network.scope(running.query.context, accounts_of)

    def _task(self, running: _Running, leases: Sequence[Lease]) -> MatchTask:
        return MatchTask(running.pattern, self._scope(running), self._partitions(leases))


def _at(running: _Running, lease: Lease, here: LogPositions) -> bool:
    done = lease.progress.get(running.registered.id)
    return done is not None and done.marks == here


def _is_comparable(mark: LogPosition, other: LogPosition) -> bool:
    """Whether both are of one topic under the same leaders, so that equal offsets mean the same."""
    return (mark.source, mark.topic_id, mark.epochs) == (other.source, other.topic_id, other.epochs)


def _is_before(marks: LogPositions, here: LogPositions) -> bool:
    return all(
        _is_comparable(mark, here[graph])
        and not records_between(mark.positions, here[graph].positions)
        for graph, mark in marks.items()
    )
