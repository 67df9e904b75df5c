"""A proxy's state and life cycle: watching the cluster in ZooKeeper, and probing the nodes."""

import gc
import logging
import threading
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, closing
from functools import partial

from recservice.cluster.coordinator import Entry, Folder
from recservice.cluster.members import ASSIGNMENT, Assignment, Members, members_of
from recservice.cluster.restrictions import restrictions_in
from recservice.cluster.standing_registry import StandingRegistry
from recservice.errors import DamagedFileError, UnavailableError
from recservice.event_loop import EventLoop
from recservice.limits import CATALOG_PARTS
from recservice.node.backends import open_log, open_zookeeper
from recservice.node.ingest.erasures import ErasureIngester
from recservice.node.ingest.ingester import IngestResources
from recservice.node.ingest.topic_monitor import watch_topics
from recservice.node.ingest.trimmer import Trimmer
from recservice.node.problems import Problems
from recservice.node.warm_up import warm_up_proxy
from recservice.node.workers import Workers
from recservice.proxy.node_connection import ChannelFactory, NodeCredentials
from recservice.proxy.routes import Routes, Topics, catalog_conflict
from recservice.settings.schema import Settings
from recservice.settings.streams import CATALOG, ERASURES

_REFRESH_S = 1
_PROBE_INTERVAL_S = 0.05

logger = logging.getLogger(__name__)


class Proxy:
    def __init__(
        self, settings: Settings, credentials: Callable[[], NodeCredentials], loop: EventLoop
    ) -> None:
        """`credentials` gives the latest token and certificate with which to call the nodes."""
        self.loop = loop
        """Every call to a node runs on this loop."""
        self.settings, self.problems, self.workers = settings, Problems(), Workers()
        self.closing = threading.Event()
        """Setting this ends subscriptions and waits, which would otherwise hold up a stop."""
        self.routes = Routes()
        """The latest routes from ZooKeeper. During an outage they stay in use, however old."""
        self.leases: Mapping[str, Entry] = {}
        self._restrictions: Collection[str] | None = None
        self.is_compiled, self._channel_factory = False, ChannelFactory(settings, credentials)
        self._erasures_lock = threading.Lock()
        self._erasures: dict[str, ErasureIngester] = {}
        with ExitStack() as resources:
            self.log = resources.enter_context(closing(open_log(settings)))
            self.coordinator = resources.enter_context(closing(open_zookeeper(settings)))
            self._resources = resources.pop_all()
        self.registry = StandingRegistry(self.coordinator)

    def start(self, address: str, on_ready: Callable[[], None]) -> None:
        self.workers.start("follow", self._watch_cluster)
        self.workers.repeat(
            "probe", lambda: self.loop.run(self._maintain_connections()), _PROBE_INTERVAL_S
        )
        watch_topics(self.log, self._published_topics, self.problems, self.workers)
        self.workers.start("start", partial(self._get_ready, on_ready))

    def _published_topics(self) -> dict[str, bool]:
        """The topics that this proxy writes to, for `watch_topics`.

        The nodes check each topic's replicas, so a proxy checks only its own right to write.
        """
        if (topics := self.routes.topics) is None:
            return {}
        # Until a part of the catalog is in use, the proxy needs no right to its topic.
        in_use = self._restrictions or ()
        catalog = (t for part, t in topics.catalog.items() if CATALOG.subject(part) in in_use)
        announced = (*topics.graphs.values(), *topics.contexts.values(), *catalog)
        own = (topic.name for topic in announced if not topic.refusal)
        return dict.fromkeys([*own, topics.erasures], False)

    def _get_ready(self, on_ready: Callable[[], None]) -> None:
        self.is_compiled = self.workers.run_and_wait("compile", warm_up_proxy)
        gc.freeze()
        if self.workers.wait_while(self._reasons_not_ready):
            on_ready()

    def _reasons_not_ready(self) -> list[str]:
        routes = self.routes
        return self.waiting_for(routes) or ["a node to serve"] * (not any(routes.replicas))

    def _watch_cluster(self) -> None:
        while not self.workers.stopping.is_set():
            with self.problems.reporting("coordination", UnavailableError, DamagedFileError):
                members = members_of(self.coordinator.watched(Folder.MEMBERS))
                # Read the assignment second, so that it exists if any member serves a partition.
                entries = self.coordinator.watched(Folder.CLUSTER)
                entry, self._restrictions = entries.get(ASSIGNMENT), restrictions_in(entries)
                is_restricted = self._restrictions is not None
                assignment = Assignment.of(entry.value) if entry else self.routes.assignment
                self._replace_routes(
                    self.routes.updated(assignment, members, self._channel_factory, is_restricted)
                )
                self._report_misfits(members)
                self.leases = self.coordinator.watched(Folder.LEASES)
                self.registry.refresh()
            self.coordinator.wait(_REFRESH_S)

    def _report_misfits(self, members: Members) -> None:
        """Show a problem for the nodes that cannot apply all of the cluster's restrictions."""
        ignored = sorted(members.keys() - self.routes.members.keys())
        self.problems.report_if(
            bool(ignored),
            "nodes of release 0.1",
            f"No query goes to {', '.join(ignored)}, which would ignore the catalog or a "
            "setting that is in use. They may still emit candidates, so stop them now. Send "
            "SIGTERM twice, since they cannot drain.",
        )
        for part in CATALOG_PARTS:
            conflict = catalog_conflict(members, part)
            self.problems.report_if(bool(conflict), CATALOG.subject(part), conflict)

    def _replace_routes(self, routes: Routes) -> None:
        """Switch to new routes, and close the connections that they no longer have."""
        before, self.routes = self.routes, routes
        for address in routes.members.keys() ^ before.members.keys():
            logger.info(
                "Node %s has %s", address, "joined" if address in routes.members else "left"
            )
        for address in before.connections.keys() - routes.connections.keys():
            self.loop.run(before.connections[address].close())

    async def _maintain_connections(self) -> None:
        for connection in self.routes.connections.values():
            await connection.maintain()

    def waiting_for(self, routes: Routes) -> list[str]:
        """The reasons why the proxy cannot route any call yet.

        The caller passes the routes that it has read, since `self.routes` may have been replaced.
        """
        reasons = [] if self.is_compiled else ["kernels to compile (slow only the first time)"]
        if not routes.replicas:
            settings = self.settings
            reasons.append(f"a node of the cluster {settings.cluster} in {settings.zookeeper}")
        return reasons

    def partitions(self) -> int:
        """The number of partitions. Raises UnavailableError until the proxy can route calls."""
        if not (self.is_compiled and self.routes.replicas):
            waiting = " and ".join(self.waiting_for(self.routes))
            raise UnavailableError(f"The proxy is not ready. It is waiting for {waiting}.")
        return len(self.routes.replicas)

    def topics(self) -> Topics:
        """Raises UnavailableError until a ready node has announced the topics."""
        self.partitions()  # Raises if the proxy is not ready.
        if (topics := self.routes.topics) is None:
            raise UnavailableError("The proxy has yet to hear of the topics from a ready node.")
        return topics

    def erasures(self) -> ErasureIngester:
        """The reader of the erasures. Only subscriptions need it, so the first one starts it."""
        topic = self.topics().erasures
        with self._erasures_lock:
            if topic not in self._erasures:
                shared = IngestResources(self.log, self.problems, self.workers, Trimmer(None))
                self._erasures[topic] = ingester = ErasureIngester(
                    ERASURES.stream("", topic), None, shared, lambda: None
                )
                self._resources.callback(ingester.close)
                ingester.start()
            return self._erasures[topic]

    def drain(self) -> None:
        """Does nothing: unlike a node, a proxy has no partitions to hand over."""

    def close(self) -> None:
        self.workers.stopping.set()
        self.coordinator.wake()
        self.workers.stop()
        self._replace_routes(Routes(members=self.routes.members))
        self._resources.close()
