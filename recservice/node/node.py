"""A node's life cycle: building its parts, starting their threads, readiness, health and stopping.

A start has these steps, which `_get_ready` runs in the background:

1. The kernels of a plain Recommend are compiled, while the snapshot is being
   mapped. The other kernels follow in the background.
2. The ingesters begin to read the log.
3. Once the snapshot, its live follows, the erasures and the catalog are there, standing queries
   start.
4. Once the graphs have caught up and their item vectors are computed, queries are answered.
5. Once every kernel is compiled, the node is ready. In a cluster, it must first serve the
   partitions that it is assigned.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from importlib.metadata import version
from typing import Any

from recservice.cluster.coordinator import Folder
from recservice.cluster.local import LocalCoordinator
from recservice.cluster.members import Health
from recservice.cluster.restrictions import restrictions_in
from recservice.errors import InvalidInputError, UnavailableError, find
from recservice.graphs.network.scope import Network
from recservice.graphs.snapshot.manifest import Manifest
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.limits import DEFAULT_GRAPH
from recservice.node.backends import open_log, open_zookeeper
from recservice.node.compilation import Compilation
from recservice.node.data_folder import COORDINATION_FILE, DataFolder
from recservice.node.emission.candidate_producer import CandidateProducer
from recservice.node.emission.emitter import Emitter
from recservice.node.emission.standing_queries import StandingQueries
from recservice.node.ingest.backlog import Backlog
from recservice.node.ingest.events import GraphIngester
from recservice.node.ingest.ingester import Ingester, IngestResources
from recservice.node.ingest.item_vector_updater import ItemVectorUpdater
from recservice.node.ingest.live_network import LiveNetwork
from recservice.node.ingest.topic_monitor import watch_topics
from recservice.node.ingest.trimmer import Trimmer
from recservice.node.problems import NOTICE_S, Problems
from recservice.node.reconciler import ClusterReconciler, NodeReport, Reconciler
from recservice.node.restrictions import forgotten_restriction
from recservice.node.snapshot_watcher import SnapshotWatcher
from recservice.node.warm_up import warm_up_communities
from recservice.node.workers import Workers
from recservice.settings.schema import Settings
from recservice.settings.streams import StreamKind
from recservice.times import clock_step_ms, format_span, now_ms, timestamp
from recservice.v1.status_pb2 import ContextStatus, DerivedStatus, SnapshotStatus, StatusResponse

_DRAIN_S = 10
_READY_POLL_S = 0.1
_MAINTAIN_EVERY_S = 0.5
# How long proxies may take to hear that a node's health has changed.
_PROXY_NOTICE_MS = 250

logger = logging.getLogger(__name__)


class Node:
    """A node of a cluster if the settings name ZooKeeper, and otherwise a server that stands alone.

    It holds the lock on the data folder until `close`.
    """

    def __init__(self, settings: Settings) -> None:
        store = SnapshotStore(
            settings.snapshots, settings.data / "snapshot-cache", settings.both_ways_contexts
        )
        if not store.exists():
            raise InvalidInputError(
                f"There is no folder {store}. Make it with `recservice build FILE --out {store}`."
            )
        if settings.mapped_topics and not settings.kafka:
            raise InvalidInputError(
                f"The settings map the topic {settings.mapped_topics[0]}, so they need --kafka."
            )
        self.settings, self.store, self._problems = settings, store, Problems()
        self.problems = self._problems
        self.compilation = Compilation(settings.cores)
        self._answering = self._ready = False
        self._left_out_of_waits_ms = 0
        """The last time at which proxies may have ended a wait without asking this node."""
        self._session_epoch: int | None = None
        self.workers = Workers()
        self.closing = threading.Event()
        """Setting it ends subscriptions, waits and backtests, which would hold up a stop."""
        with ExitStack() as cleanup:
            self._folder = cleanup.enter_context(closing(DataFolder(settings, self._problems)))
            self.log = cleanup.enter_context(closing(open_log(settings)))
            resources = IngestResources(self.log, self._problems, self.workers, Trimmer(self.log))
            self.live_network = cleanup.enter_context(
                closing(LiveNetwork(settings, store, resources))
            )
            backlog = Backlog(self.workers.stopping)
            self.graphs = {
                name: cleanup.enter_context(
                    closing(GraphIngester(name, settings, resources, backlog, self.live_network))
                )
                for name in settings.graphs
            }
            self.item_vectors = ItemVectorUpdater(
                settings, self.graphs, self.live_network, self.workers
            )
            self._snapshots, self.reconciler = self._open_coordinator()
            cleanup.callback(self.reconciler.close)
            registry, problems = self.reconciler.registry, self._problems
            producer = CandidateProducer(self.log, registry, settings.candidates.max_kept, problems)
            self._emitter = Emitter(
                registry, backlog, self.graphs, self.live_network, producer, problems
            )
            self.standing = StandingQueries(self.reconciler, self.graphs, self.log, self.closing)
            self._cleanup = cleanup.pop_all()

    def _open_coordinator(self) -> tuple[SnapshotWatcher, Reconciler]:
        """Open ZooKeeper or the local file, and build the two loops that depend on which it is."""
        settings, problems = self.settings, self._problems
        new_watcher = partial(
            SnapshotWatcher, self.store, self.live_network, self.item_vectors, problems
        )
        if not settings.zookeeper:
            local = LocalCoordinator(settings.data / COORDINATION_FILE)
            if forgotten := forgotten_restriction(
                settings, restrictions_in(local.read(Folder.CLUSTER))
            ):
                raise InvalidInputError(forgotten)
            return new_watcher(True, local.wake), Reconciler(local, problems, settings)
        zookeeper = open_zookeeper(settings)
        snapshots = new_watcher(settings.whole, zookeeper.wake)
        return snapshots, ClusterReconciler(zookeeper, problems, settings, snapshots)

    @property
    def ingesters(self) -> list[Ingester]:
        return [*self.graphs.values(), *self.live_network.ingesters]

    def ingesters_of(self, kind: StreamKind[Any]) -> dict[str, Ingester]:
        """The ingesters of one kind of stream, by the stream's name."""
        return {each.stream.name: each for each in self.ingesters if each.stream.kind is kind}

    def start(self, address: str, on_ready: Callable[[], None]) -> None:
        """Returns at once. Compiling and catching up go on in the background."""
        workers = self.workers
        # A download cannot be interrupted, so a stop does not wait for it.
        workers.start("snapshots", partial(self._snapshots.run, workers.stopping), abandon=True)
        workers.start("keep", partial(self.reconciler.run, address, self._report, workers.stopping))
        workers.start("start", partial(self._get_ready, on_ready))
        workers.repeat("maintain", self._maintain, _MAINTAIN_EVERY_S)

    def _maintain(self) -> None:
        self._check_clock()
        with self._problems.reporting("the data folder", OSError):
            self._folder.maintain(self.log)

    def _check_clock(self) -> None:
        if step_ms := clock_step_ms():
            self._problems.report_for(
                NOTICE_S,
                "the clock",
                f"It has stepped {'ahead' if step_ms > 0 else 'back'} by "
                f"{format_span(round(abs(step_ms), -3))}. The server follows a step only if it "
                "lasts for a minute.",
            )

    def _first_kernels_missing(self) -> list[str]:
        return [] if self.compilation.can_answer else self.compilation.waiting_for()

    def _get_ready(self, on_ready: Callable[[], None]) -> None:
        self.workers.start("compile", self.compilation.run, abandon=True)
        if not self.workers.wait_while(self._first_kernels_missing):
            return
        self.live_network.start()
        watch_topics(self.log, self._monitored_topics, self._problems, self.workers)
        for ingester in self.graphs.values():
            ingester.start()
        # Without a network, the emitter could only skip events. So they wait in the backlog.
        if not self.workers.wait_while(self.live_network.waiting_for):
            return
        # The emitter may be stuck on an absent broker, so `close` waits only `_DRAIN_S` for it.
        self.workers.start("emit", partial(self._emitter.run, self.reconciler.leases), abandon=True)
        self._cleanup.callback(self._emitter.close, _DRAIN_S)
        if not self.workers.wait_while(self._graphs_behind):
            return
        update_item_vectors = partial(self.item_vectors.run, warm_up_communities)
        self.workers.start("item vectors", update_item_vectors, abandon=True)
        self._answering = self.workers.wait_while(self._waiting_for)
        if self._answering and not (self.compilation.is_done or self.settings.zookeeper):
            logger.info("Answering point queries. Others may have to wait for the compiler.")
        self._ready = self.workers.wait_while(
            lambda: self.compilation.waiting_for() or self.reconciler.waiting_for
        )
        if self._ready:
            on_ready()

    def _monitored_topics(self) -> dict[str, bool]:
        """Each topic in use, and whether to check its replicas. A mapped topic's are not ours."""
        outputs = (each.query.output.topic for each in self.reconciler.registry.known.values())
        inputs = {
            each.topic: not each.stream.is_mapped for each in self.ingesters if not each.is_dormant
        }
        return dict.fromkeys(outputs, True) | inputs

    def _report(self) -> NodeReport:
        streams = [ingester.stream for ingester in self.ingesters]
        sources = {ingester.subject: ingester.last_end.source for ingester in self.ingesters}
        catalog = self.live_network.catalog.values()
        for ingester in catalog:  # A proxy or another node may have been the first to use it.
            if ingester.subject in (self.reconciler.restrictions or ()):
                ingester.wake()
        health, in_use = self._health(), [each.subject for each in catalog if each.is_in_use]
        may_lack_blocks = not self._has_read_missed_waits(
            [each for each in self.ingesters if each.stream.kind.may_hide]
        )
        return NodeReport(health, sources, streams, may_lack_blocks, in_use)

    def _health(self) -> Health:
        """The health that this node announces: normally that of its worst ingester.

        A proxy's `Publish(wait)` may skip a node that is starting, is cut off from the log, or has
        lost its ZooKeeper session. Such a wait must not be followed by a stale answer from that
        node. So the node counts as fresh only once it has read all that was logged while it could
        be skipped.
        """
        worst = max((ingester.health for ingester in self.ingesters), key=list(Health).index)
        if not (self._answering and self.compilation.is_done and self.live_network.current):
            worst = Health.STARTING
        previous_epoch = self._session_epoch
        self._session_epoch = self.reconciler.coordinator.session_epoch()
        if worst in (Health.STARTING, Health.CUT_OFF) or self._session_epoch != previous_epoch:
            self._left_out_of_waits_ms = now_ms()
        self._left_out_of_waits_ms = min(self._left_out_of_waits_ms, now_ms())  # After a step.
        may_be_stale = worst == Health.FRESH and not self._has_read_missed_waits(self.ingesters)
        return Health.BEHIND if may_be_stale else worst

    def _has_read_missed_waits(self, ingesters: list[Ingester]) -> bool:
        """Whether these ingesters have all that was logged while waits could skip this node."""
        return (
            min(ingester.fresh_ms for ingester in ingesters)
            > self._left_out_of_waits_ms + _PROXY_NOTICE_MS
        )

    def drain(self) -> None:
        """Wait until other nodes have taken over. Call it while calls are still being accepted."""
        self.reconciler.drain(self.workers.stopping)

    def close(self) -> None:
        self.workers.stop()
        self._cleanup.close()

    def _waiting_for(self) -> list[str]:
        """What keeps the node from answering queries. Empty if nothing does."""
        reasons = self._first_kernels_missing()
        if (snapshot := self._snapshots.current) is None:
            reasons.append(f"a snapshot in {self.store}")
        reasons += self._graphs_behind() + self.live_network.waiting_for()
        if snapshot and not (reasons or self.item_vectors.prepare(snapshot.models.values())):
            return ["item vectors to be computed"]
        return reasons

    def _graphs_behind(self) -> list[str]:
        behind = (name for name, ingester in self.graphs.items() if not ingester.caught_up)
        return [f"graph {name} to catch up with its log" for name in behind]

    def network(self) -> Network:
        """The network to answer from. Raises UnavailableError until the node has caught up."""
        network = self.live_network.current
        if not self._answering or network is None:
            waiting = " and ".join(self._waiting_for()) or "the start to finish"
            raise UnavailableError(f"The server is not ready. It is waiting for {waiting}.")
        return network

    def graph(self, name: str) -> GraphIngester:
        return find("graph", self.graphs, name or DEFAULT_GRAPH)

    def status(self) -> StatusResponse:
        self._check_clock()
        if ready := self._ready and not self.live_network.refusals:
            waiting_for = self._snapshots.waiting_for()
        else:
            waiting_for = (
                self._waiting_for()
                or self.compilation.waiting_for()
                or self.reconciler.waiting_for
                or ["the start to finish"]
            )
        # This is read after `waiting_for`, so that a swap which is no longer awaited is shown.
        snapshot = self._snapshots.current
        graphs = [ingester.status() for _, ingester in sorted(self.graphs.items())]
        for graph in graphs:
            graph.vectors_size_bytes = self.item_vectors.size_bytes(graph.name)
        return StatusResponse(
            ready=ready,
            waiting_for=waiting_for,
            problems=self._problems.messages(),
            release=version("recservice"),
            snapshot=_snapshot_status(snapshot.manifest) if snapshot else None,
            graphs=graphs,
            follows=self.live_network.status(),
            erasures=self.live_network.erasures.status(),
            catalog=[
                each.status()
                for _, each in sorted(self.live_network.catalog.items())
                if not each.is_dormant
            ],
        )


@contextmanager
def running(settings: Settings) -> Iterator[Node]:
    """Start a node that listens on no port, and yield it once it is ready."""
    with closing(Node(settings)) as node:
        ready = threading.Event()
        node.start("", ready.set)
        while not ready.wait(_READY_POLL_S):
            if node.workers.failure:
                raise node.workers.failure
        yield node


def _snapshot_status(manifest: Manifest) -> SnapshotStatus:
    contexts = [
        ContextStatus(
            name=context.name,
            users=context.counts["users"],
            edges=context.counts["edges"],
            size_bytes=context.size_bytes,
            built_in=context.built_in,
        )
        for context in manifest.contexts
    ]
    return SnapshotStatus(
        version=manifest.version,
        created=timestamp(manifest.created_ms),
        partitions=manifest.partitions,
        contexts=contexts,
        derived=[
            DerivedStatus(
                kind=each.kind,
                name=each.name,
                built_in=each.built_in,
                stale=manifest.is_stale(each),
                size_bytes=each.size_bytes,
            )
            for each in manifest.components
            if each.made_from
        ],
    )
