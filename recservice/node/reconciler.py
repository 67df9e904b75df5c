"""The loop in which a node learns from its coordinator what to hold, and takes its leases.

Each pass refreshes the registered standing queries, compares what the node has with what it should
have, and saves the queries' progress if that is due. A change in the coordinator only wakes the
loop early.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from recservice.cluster.assignment import Location
from recservice.cluster.coordinator import Coordinator, Folder
from recservice.cluster.leases import Leases, WantedLeases
from recservice.cluster.members import Health, Member, Topic, format_partitions, members_of, usable
from recservice.cluster.membership import DesiredState, Membership
from recservice.cluster.restrictions import record_restrictions, restrictions_in
from recservice.cluster.standing_registry import StandingRegistry
from recservice.errors import RecServiceError
from recservice.node.problems import Problems
from recservice.node.publishing import with_as_of
from recservice.node.restrictions import forgotten_restriction, restricting_settings
from recservice.node.snapshot_watcher import SnapshotWatcher
from recservice.settings.schema import Settings
from recservice.settings.streams import CATALOG, EVENTS, FOLLOWS, Stream, StreamKind

_POLL_S = 0.1
_SAVE_EVERY_S = 0.2  # A crash repeats the candidates of about this long.
# How long the hand-over of a lease waits for the emitter to end its batch.
_HANDOVER_WAIT_S = 10
# How long a partition stays mapped after it is given up, so that proxies hear of that first.
_UNMAP_DELAY_S = 2

logger = logging.getLogger(__name__)


class NodeReport(NamedTuple):
    """What the node tells the reconciler about itself, on each pass."""

    health: Health
    sources: Mapping[str, str]
    """A label that names each ingester's topic and log, by the ingester's subject."""
    streams: Collection[Stream[Any]]
    may_lack_blocks: bool
    """Whether this node may not have read a block or erasure whose wait has already returned."""

    catalog_in_use: Collection[str]
    """The subjects of the catalog's ingesters that have read any record."""

    def topics_of(self, kind: StreamKind[Any]) -> dict[str, Topic]:
        return {stream.name: stream.topic for stream in self.streams if stream.kind is kind}


class Reconciler:
    """The reconciler of a server that stands alone. Its one lease covers all partitions."""

    def __init__(self, coordinator: Coordinator, problems: Problems, settings: Settings) -> None:
        self.coordinator, self.registry = coordinator, StandingRegistry(coordinator)
        self.leases = Leases(coordinator)
        self.lease_count: int | None = 1
        """How many leases exist. None until a cluster's number of partitions is known."""
        self.waiting_for: list[str] = []
        """What the node still needs from the cluster before it is ready."""
        self.restrictions: frozenset[str] | None = None
        """The restrictions that the coordinator has recorded, as of the last pass."""
        self._problems, self._settings, self._saved_at = problems, settings, 0.0
        self._has_recorded_settings = False

    def run(
        self, address: str, report: Callable[[], NodeReport], stopping: threading.Event
    ) -> None:
        while not stopping.is_set():
            with self._problems.reporting("coordination", RecServiceError):
                self.registry.refresh()
                self.restrictions = restrictions_in(self.coordinator.watched(Folder.CLUSTER))
                self._reconcile(address, report())
                if time.monotonic() > self._saved_at + _SAVE_EVERY_S:
                    self._saved_at = time.monotonic()
                    self.leases.save()
            self.coordinator.wait(_POLL_S)

    def _reconcile(self, address: str, report: NodeReport) -> None:
        self.record_restrictions(report.catalog_in_use)
        self.leases.keep(WantedLeases(address, {0}), _HANDOVER_WAIT_S)

    def record_restrictions(self, catalog_in_use: Collection[str] = ()) -> None:
        """The settings are recorded once, so in a rollout the node that starts last decides."""
        if not self._has_recorded_settings:
            record_restrictions(self.coordinator, *restricting_settings(self._settings))
            self._has_recorded_settings = True
        if not (self.restrictions or frozenset()).issuperset(catalog_in_use):
            record_restrictions(self.coordinator, catalog_in_use)

    def served_partitions(self) -> Collection[int]:
        """The partitions that some node serves, and whose leases can therefore be held."""
        return {0}

    def drain(self, stopping: threading.Event) -> None:
        """Block until other nodes have taken over what they can. A lone server has no others."""

    def close(self) -> None:
        """Save progress and release the leases. Call it after `run` and the emitter have ended."""
        with suppress(RecServiceError):
            self.leases.keep(WantedLeases(), 0)
        self.coordinator.close()


class ClusterReconciler(Reconciler):
    """Also announces the node in ZooKeeper, and tells the snapshot watcher what to map."""

    def __init__(
        self,
        coordinator: Coordinator,
        problems: Problems,
        settings: Settings,
        snapshots: SnapshotWatcher,
    ) -> None:
        super().__init__(coordinator, problems, settings)
        self._snapshots = snapshots
        self._membership, self._desired = Membership(coordinator), DesiredState()
        self._last_needed_at: dict[int, float] = {}
        self._emitting: set[int] = set()
        self._draining = False
        self.lease_count, self.waiting_for = None, [f"ZooKeeper at {settings.zookeeper}"]

    def _own_member(self, listening_on: str, report: NodeReport) -> Member:
        settings = self._settings
        host, _, port = (settings.advertise or listening_on).rpartition(":")
        host = socket.gethostname() if host in ("0.0.0.0", "[::]") else host
        contexts, snapshot = report.topics_of(FOLLOWS), self._snapshots.current
        return Member(
            f"{host}:{port}",
            Location(settings.zone, settings.host or host),
            settings.replicas,
            settings.max_partitions,
            report.topics_of(EVENTS),
            report.health,
            self._draining,
            sources=report.sources,
            contexts=with_as_of(contexts, snapshot.manifest) if snapshot else contexts,
            erasures=settings.erasures.topic,
            whole=settings.whole,
            catalog=report.topics_of(CATALOG),
        )

    def _check_restrictions(self, report: NodeReport) -> str:
        """Record the restrictions in use, or say why this node does not fit the cluster."""
        if forgotten := forgotten_restriction(self._settings, self.restrictions):
            return forgotten
        own = sorted({*restricting_settings(self._settings)[0], *report.catalog_in_use})
        if own and self.restrictions is None and not self._membership.serving:
            for member in members_of(self.coordinator.watched(Folder.MEMBERS)).values():
                if member.is_outdated and member.serving:
                    return (
                        f"This node uses {own[0]}, which the node {member.address} would ignore, "
                        "since it is of release 0.1. Upgrade every node before you use that."
                    )
        self.record_restrictions(report.catalog_in_use)
        return ""

    def _reconcile(self, address: str, report: NodeReport) -> None:
        me, objection = self._own_member(address, report), self._check_restrictions(report)
        self._desired = desired = self._membership.reconcile(
            me, *self._snapshots.mapped_partitions(), report.may_lack_blocks, objection
        )
        self.lease_count = desired.partitions
        self.waiting_for = [desired.waiting_for] if desired.waiting_for else []
        objection = desired.objection or objection
        self._problems.report_if(bool(objection), "joining the cluster", objection)

        now = time.monotonic()
        # A partition is needed while the node should hold it, or still has its lease.
        self._last_needed_at |= dict.fromkeys(desired.hold | self.leases.held.keys(), now)
        self._last_needed_at = {
            p: at for p, at in self._last_needed_at.items() if now < at + _UNMAP_DELAY_S
        }
        self._snapshots.want(frozenset(self._last_needed_at), desired.partitions)
        # A node that is cut off from the log could never end its batch, so do not wait for that.
        handover_wait_s = 0 if me.health == Health.CUT_OFF else _HANDOVER_WAIT_S
        self.leases.keep(
            WantedLeases(me.address, desired.emit, desired.partitions or 1), handover_wait_s
        )
        if self.leases.held.keys() != self._emitting:
            self._emitting = set(self.leases.held)
            logger.info("Emitting for %s", format_partitions(self._emitting))

    def served_partitions(self) -> Collection[int]:
        members = usable(
            members_of(self.coordinator.read(Folder.MEMBERS)), self.restrictions is not None
        )
        return {partition for member in members.values() for partition in member.serving}

    def drain(self, stopping: threading.Event) -> None:
        """Announce that the node is leaving, and block until it has no partition and no lease.

        It gives up after `drain_timeout`, on a stop, if no other node can take over, or if there is
        no ZooKeeper session.
        """
        self._draining = True
        deadline = time.monotonic() + self._settings.drain_timeout.total_seconds()
        while self._desired.hold or self.leases.held:
            if not self._desired.has_successors or self.coordinator.session_epoch() is None:
                return
            if stopping.wait(_POLL_S / 2) or time.monotonic() > deadline:
                logger.warning(
                    "Stopping before others serve %s.", format_partitions(self._desired.hold)
                )
                return
