"""The one loop in which a node talks to its coordinator: what to hold, and what to emit for."""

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
from recservice.cluster.members import Health, Member, Topic, format_partitions, members_of
from recservice.cluster.membership import DesiredState, Membership
from recservice.cluster.standing_registry import StandingRegistry
from recservice.errors import RecServiceError
from recservice.node.problems import Problems
from recservice.node.snapshot_watcher import SnapshotWatcher
from recservice.settings.schema import Settings
from recservice.settings.streams import EVENTS, FOLLOWS, Stream, StreamKind

_POLL_S = 0.1
_SAVE_EVERY_S = 0.2  # A crash repeats the candidates of about this long.
_HANDOVER_WAIT_S = 10  # For the emitter to end its batch, before a lease is handed over.
_UNMAP_DELAY_S = 2  # For proxies to hear that a partition has gone, before it is unmapped.

logger = logging.getLogger(__name__)


class NodeReport(NamedTuple):
    health: Health
    sources: Mapping[str, str]
    streams: Collection[Stream[Any]]
    may_lack_blocks: bool

    def topics_of(self, kind: StreamKind[Any]) -> dict[str, Topic]:
        return {stream.name: stream.topic for stream in self.streams if stream.kind is kind}


class Reconciler:
    """For a server that stands alone. One lease covers all partitions, whatever their number."""

    def __init__(self, coordinator: Coordinator, problems: Problems) -> None:
        self.coordinator, self.registry = coordinator, StandingRegistry(coordinator)
        self.leases = Leases(coordinator)
        self.lease_count: int | None = 1
        self.waiting_for: list[str] = []
        self._problems, self._saved_at = problems, 0.0

    def run(
        self, address: str, report: Callable[[], NodeReport], stopping: threading.Event
    ) -> None:
        while not stopping.is_set():
            with self._problems.noting("coordination", RecServiceError):
                self.registry.refresh()
                self._reconcile(address, report())
                if time.monotonic() > self._saved_at + _SAVE_EVERY_S:
                    self._saved_at = time.monotonic()
                    self.leases.save()
            self.coordinator.wait(_POLL_S)

    def _reconcile(self, address: str, report: NodeReport) -> None:
        self.leases.keep(WantedLeases(address, {0}), _HANDOVER_WAIT_S)

    def served_partitions(self) -> Collection[int]:
        """The leases that some node is in a position to hold."""
        return {0}

    def drain(self, stopping: threading.Event) -> None:
        """Hand over what others can take."""

    def close(self) -> None:
        """After `run` and the emitter have ended."""
        with suppress(RecServiceError):
            self.leases.keep(WantedLeases(), 0)
        self.coordinator.close()


class ClusterReconciler(Reconciler):
    def __init__(
        self,
        coordinator: Coordinator,
        problems: Problems,
        settings: Settings,
        snapshots: SnapshotWatcher,
    ) -> None:
        super().__init__(coordinator, problems)
        self._settings, self._snapshots = settings, snapshots
        self._membership, self._desired = Membership(coordinator), DesiredState()
        self._last_needed_at: dict[int, float] = {}
        self._emitting: set[int] = set()
        self._draining = False
        self.lease_count, self.waiting_for = None, [f"ZooKeeper at {settings.zookeeper}"]

    def _own_member(self, listening_on: str, report: NodeReport) -> Member:
        settings = self._settings
        host, _, port = (settings.advertise or listening_on).rpartition(":")
        host = socket.gethostname() if host in ("0.0.0.0", "[::]") else host
        return Member(
            f"{host}:{port}",
            Location(settings.zone, settings.host or host),
            settings.replicas,
            settings.max_partitions,
            report.topics_of(EVENTS),
            report.health,
            self._draining,
            sources=report.sources,
            contexts=report.topics_of(FOLLOWS),
            erasures=settings.erasures.topic,
            whole=settings.whole,
        )

    def _reconcile(self, address: str, report: NodeReport) -> None:
        me = self._own_member(address, report)
        self._desired = desired = self._membership.reconcile(
            me, *self._snapshots.mapped_partitions(), report.may_lack_blocks
        )
        self.lease_count = desired.partitions
        self.waiting_for = [desired.waiting_for] if desired.waiting_for else []
        if desired.objection:
            self._problems.report("joining the cluster", desired.objection)
        else:
            self._problems.clear("joining the cluster")

        now = time.monotonic()
        self._last_needed_at |= dict.fromkeys(desired.hold | self.leases.held.keys(), now)
        self._last_needed_at = {
            p: at for p, at in self._last_needed_at.items() if now < at + _UNMAP_DELAY_S
        }
        self._snapshots.want(frozenset(self._last_needed_at), desired.partitions)
        # A node that is cut off from the log would never end its batch.
        handover_wait_s = 0 if me.health == Health.CUT_OFF else _HANDOVER_WAIT_S
        self.leases.keep(
            WantedLeases(me.address, desired.emit, desired.partitions or 1), handover_wait_s
        )
        if self.leases.held.keys() != self._emitting:
            self._emitting = set(self.leases.held)
            logger.info("Emitting for %s", format_partitions(self._emitting))

    def served_partitions(self) -> Collection[int]:
        members = members_of(self.coordinator.read(Folder.MEMBERS)).values()
        return {partition for member in members for partition in member.serving}

    def drain(self, stopping: threading.Event) -> None:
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
