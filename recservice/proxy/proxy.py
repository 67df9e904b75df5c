"""A proxy's life cycle: following ZooKeeper, and probing the nodes that it has doubts about."""

import gc
import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial

from recservice.cluster.coordinator import Entry, Folder
from recservice.cluster.members import ASSIGNMENT, Assignment, members_of
from recservice.cluster.standing_registry import StandingRegistry
from recservice.errors import DamagedFileError, UnavailableError
from recservice.node.backends import open_log, open_zookeeper
from recservice.node.ingest.erasures import ErasureIngester
from recservice.node.ingest.ingester import IngestResources
from recservice.node.ingest.topic_monitor import watch_topics
from recservice.node.ingest.trimmer import Trimmer
from recservice.node.problems import Problems
from recservice.node.warm_up import warm_up_proxy
from recservice.node.workers import Workers
from recservice.proxy.node_connection import ChannelFactory
from recservice.proxy.routes import Routes, Topics
from recservice.settings.schema import Settings
from recservice.settings.streams import ERASURES

_FOLLOW_S = 1
_PROBE_S = 0.05

logger = logging.getLogger(__name__)


class Proxy:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.problems, self.workers = settings, Problems(), Workers()
        self.closing = threading.Event()
        """Ends subscriptions and waits, which would otherwise hold up a stop."""
        self.routes = Routes()
        """The last that ZooKeeper told of, however long ago."""
        self.leases: Mapping[str, Entry] = {}
        self._compiled, self._dialer = False, ChannelFactory(settings)
        self._probing, self._subscribing = threading.Lock(), threading.Lock()
        self._erasures: dict[str, ErasureIngester] = {}
        with ExitStack() as held:
            self.log = held.enter_context(closing(open_log(settings)))
            self.coordinator = held.enter_context(closing(open_zookeeper(settings)))
            self._held = held.pop_all()
        self.registry = StandingRegistry(self.coordinator)

    def start(self, address: str, on_ready: Callable[[], None]) -> None:
        self.workers.start("follow", self._follow)
        self.workers.repeat("probe", self._probe, _PROBE_S)
        watch_topics(self.log, self._published_topics, self.problems, self.workers)
        self.workers.start("start", partial(self._get_ready, on_ready))

    def _published_topics(self) -> dict[str, bool]:
        """The nodes check their replicas, so a proxy watches only its right to write to them."""
        if (topics := self.routes.topics) is None:
            return {}
        own = (
            t.name for t in (*topics.graphs.values(), *topics.contexts.values()) if not t.refusal
        )
        return dict.fromkeys([*own, topics.erasures], False)

    def _get_ready(self, on_ready: Callable[[], None]) -> None:
        self._compiled = self.workers.wait_for("compile", warm_up_proxy)
        gc.freeze()
        if self.workers.wait_out(self._keeping_from_ready):
            on_ready()

    def _keeping_from_ready(self) -> list[str]:
        routes = self.routes
        return self.waiting_for(routes) or ["a node to serve"] * (not any(routes.replicas))

    def _follow(self) -> None:
        while not self.workers.stopping.is_set():
            with self.problems.noting("coordination", UnavailableError, DamagedFileError):
                members = members_of(self.coordinator.watched(Folder.MEMBERS))
                # After the members, so it is there if any of them serves a partition.
                entry = self.coordinator.watched(Folder.CLUSTER).get(ASSIGNMENT)
                assignment = Assignment.of(entry.value) if entry else self.routes.assignment
                self._switch(self.routes.updated(assignment, members, self._dialer))
                self.leases = self.coordinator.watched(Folder.LEASES)
                self.registry.refresh()
            self.coordinator.wait(_FOLLOW_S)

    def _switch(self, routes: Routes) -> None:
        with self._probing:
            before, self.routes = self.routes, routes
        for address in routes.members.keys() ^ before.members.keys():
            logger.info(
                "Node %s has %s", address, "joined" if address in routes.members else "left"
            )
        for address in before.links.keys() - routes.links.keys():
            before.links[address].close()

    def _probe(self) -> None:
        with self._probing:
            for link in self.routes.links.values():
                link.probe()

    def waiting_for(self, routes: Routes) -> list[str]:
        """What keeps it from routing anything. The caller's routes may have been replaced since."""
        reasons = [] if self._compiled else ["kernels to compile (slow only the first time)"]
        if not routes.replicas:
            settings = self.settings
            reasons.append(f"a node of the cluster {settings.cluster} in {settings.zookeeper}")
        return reasons

    def partitions(self) -> int:
        """How many there are. Raises UnavailableError until that is known."""
        if not (self._compiled and self.routes.replicas):
            waiting = " and ".join(self.waiting_for(self.routes))
            raise UnavailableError(f"The proxy is not ready. It is waiting for {waiting}.")
        return len(self.routes.replicas)

    def topics(self) -> Topics:
        self.partitions()
        if (topics := self.routes.topics) is None:
            raise UnavailableError("The proxy has yet to hear of the topics from a ready node.")
        return topics

    def erasures(self) -> ErasureIngester:
        """Only subscriptions need them, so the first one has them read."""
        topic = self.topics().erasures
        with self._subscribing:
            if topic not in self._erasures:
                shared = IngestResources(self.log, self.problems, self.workers, Trimmer(self.log))
                self._erasures[topic] = ingester = ErasureIngester(
                    ERASURES.stream("", topic), None, shared, lambda: None
                )
                self._held.callback(ingester.close)
                ingester.start()
            return self._erasures[topic]

    def drain(self) -> None:
        """It has nothing to hand over."""

    def close(self) -> None:
        self.workers.stopping.set()
        self.coordinator.wake()
        self.workers.stop()
        self._switch(Routes(members=self.routes.members))
        self._held.close()
