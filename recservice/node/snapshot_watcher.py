"""Keeping a node on the newest usable version of the snapshot, with the partitions that it needs.

The watcher polls the store, and maps a newer version beside the current one. That version is
*pending* until its item vectors are computed and its live follows have been read, and is then
swapped in. A version that is damaged, or does not fit the cluster, is *refused*: the node uses an
older one, and tries again later.

While a remote store is unavailable, the node serves the version that it last served, from its cache
of downloads. That holds after a restart too.
"""

import gc
import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from recservice.cluster.members import format_partitions
from recservice.errors import (
    DamagedFileError,
    InvalidInputError,
    NotFoundError,
    RecServiceError,
    UnavailableError,
)
from recservice.graphs.snapshot.manifest import Manifest
from recservice.graphs.snapshot.snapshot import Snapshot
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.node.ingest.item_vector_updater import ItemVectorUpdater
from recservice.node.ingest.live_network import LiveNetwork
from recservice.node.problems import Problems

_POLL_S = 0.5
_REMOTE_POLL_S = 2
# A refused version is tried again after this long, since it may only have been half copied.
_RETRY_S = 10
# This is well within the time that a proxy allows for a node's Status.
_LISTING_TIMEOUT_S = 0.4

_Partitions = frozenset[int] | None
"""A set of partition numbers. None stands for all partitions."""

logger = logging.getLogger(__name__)


class _Refusal(NamedTuple):
    """When a version was refused, and which of its partitions were being opened."""

    at: float
    partitions: _Partitions


class SnapshotWatcher:
    """One thread calls `run`, which hands each version to the `LiveNetwork`.

    A `whole` node maps every partition. Any other maps those that the reconciler passes to `want`.
    """

    def __init__(
        self,
        store: SnapshotStore,
        network: LiveNetwork,
        item_vectors: ItemVectorUpdater,
        problems: Problems,
        whole: bool,
        on_change: Callable[[], None],
    ) -> None:
        self._store, self._network, self._item_vectors = store, network, item_vectors
        self._problems, self._on_change = problems, on_change
        self._pending: Snapshot | None = None
        self._wanted: _Partitions = None if whole else frozenset()
        self._cluster_partitions: int | None = None
        self._wanted_changed = threading.Event()
        self._refused: dict[int, _Refusal] = {}
        self._is_cache_trimmed = self._needs_gc = False
        self._newest: Manifest | None = None
        self._listing_lock = threading.Lock()
        self.current: Snapshot | None = None

    def want(self, partitions: frozenset[int], cluster_partitions: int | None) -> None:
        """Set the partitions to map. A whole node ignores them, and keeps all.

        A version is refused unless it has `cluster_partitions` partitions, if that is known.
        """
        wanted = None if self._wanted is None else partitions
        if (wanted, cluster_partitions) != (self._wanted, self._cluster_partitions):
            self._cluster_partitions, self._wanted = cluster_partitions, wanted
            self._wanted_changed.set()

    def mapped_partitions(self) -> tuple[frozenset[int], int | None]:
        """The partitions that are mapped, and how many partitions their version has in all."""
        current = self.current
        return (current.held, current.manifest.partitions) if current else (frozenset(), None)

    def waiting_for(self) -> list[str]:
        """Names a version that is in the store now, if it is newer than ours and not refused.

        Any thread may call it. If a remote store is slow to answer, its previous listing is used.
        """
        if self._store.is_remote:
            thread = threading.Thread(
                target=self._refresh_newest, name="look at snapshots", daemon=True
            )
            thread.start()
            thread.join(_LISTING_TIMEOUT_S)
        else:
            self._refresh_newest()
        newest = self._newest
        if newest and newest.version not in self._refused and self._is_newer(newest):
            return [f"snapshot version {newest.version} to be swapped in"]
        return []

    def _refresh_newest(self) -> None:
        # With a timeout, threads do not pile up here while the store is down.
        if not self._listing_lock.acquire(timeout=_LISTING_TIMEOUT_S):
            return
        try:
            self._newest = self._newest_not_refused()
        except UnavailableError:
            self._newest = None  # `run` reports it.
        finally:
            self._listing_lock.release()

    def _newest_not_refused(self) -> Manifest | None:
        for version in self._store.versions():
            if version not in self._refused:
                with suppress(NotFoundError, DamagedFileError, InvalidInputError):
                    return self._store.manifest(version)
        return None

    def run(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            self._wanted_changed.clear()
            if self._needs_gc:
                self._needs_gc = False
                # Free the dropped snapshot. A caught exception's traceback can keep it mapped, with
                # gigabytes, in a reference cycle.
                gc.collect()
            is_available = False
            with self._problems.reporting(f"snapshots in {self._store}", UnavailableError, OSError):
                self._poll(stopping)
                is_available = True
            with self._problems.reporting("cached snapshot", RecServiceError, OSError):
                if not is_available:
                    self._serve_cached(stopping)
            polls_slowly = self._store.is_remote and not self._pending
            self._wanted_changed.wait(_REMOTE_POLL_S if polls_slowly else _POLL_S)

    def _poll(self, stopping: threading.Event) -> None:
        """Drop what is no longer wanted, move to a newer version, and map what is missing."""
        wanted = self._wanted
        if self.current and self._cluster_partitions not in (
            None,
            self.current.manifest.partitions,
        ):
            self._switch(None)
        if self.current and wanted is not None and not self.current.held <= wanted:
            self._switch(self.current.with_partitions(wanted))
        versions = self._store.versions()
        if self._pending and self._pending.manifest.version not in versions:
            self._abandon(self._pending.manifest.version)
        self._serve_newest_usable(versions, None if wanted is None else self._mapped())
        # Add partitions one at a time, so that each is served as soon as it is mapped.
        for partition in sorted((wanted or frozenset()) - self._mapped()):
            if partition in (self._wanted or ()) and not stopping.is_set():
                self._serve_newest_usable(versions, self._mapped() | {partition})
        complete = self.current if (self._wanted or frozenset()) <= self._mapped() else None
        self._forget_refusals(versions, complete.manifest.version if complete else 0)
        if complete and self._pending and not self._is_newer(self._pending.manifest):
            # This older version was to stand in for a damaged partition, which is not needed now.
            self._abandon(self._pending.manifest.version)
        # Keep the downloads while nothing is assigned yet: what an earlier run of this node fetched
        # may be wanted in a moment.
        if complete and complete.held and not (self._is_cache_trimmed or self._pending):
            self._store.trim_cache(complete)
            self._is_cache_trimmed = True

    def _serve_cached(self, stopping: threading.Event) -> None:
        """Map what the cache has of the wanted partitions, in the version that was last served.

        Raises UnavailableError if the cache lacks some of them.
        """
        manifest, wanted = self._store.last_served(), self._wanted
        if manifest is None or (self.current and not self._is_current(manifest)):
            return
        if wanted is None:
            wanted = frozenset(range(manifest.partitions))
            additions = [wanted]
        else:
            # A node of a cluster first opens no partition, to learn how many there are.
            additions = [frozenset(), *(frozenset([each]) for each in sorted(wanted))]
        for addition in additions:
            if stopping.is_set() or (self.current and addition <= self.current.held):
                continue
            partitions = self._mapped() | addition
            if self._was_just_refused(manifest.version, partitions):
                return
            try:
                self._check_partition_count(manifest)
                if snapshot := self._store.open_cached(manifest, partitions, self.current):
                    self._try_to_serve(snapshot)
            except (DamagedFileError, InvalidInputError) as error:
                self._refuse(manifest.version, partitions, error)
                return
        if self.current is None or not wanted <= self.current.held:
            missing = format_partitions(wanted - self._mapped()) if self.current else "any user"
            raise UnavailableError(
                f"Some files of version {manifest.version} are not cached, so this server cannot "
                f"serve {missing} until {self._store} is available."
            )

    def _mapped(self) -> frozenset[int]:
        return self.current.held if self.current else frozenset()

    def _serve_newest_usable(self, versions: list[int], partitions: _Partitions) -> None:
        """Serve these partitions from the newest version in which they are undamaged.

        `versions` has the newest first. The result may be older than the current version, if that
        is damaged in a partition that is newly wanted.
        """
        has_pending = False
        for version in versions:
            if self._was_just_refused(version, partitions):
                continue
            try:
                manifest = self._store.manifest(version)
                self._check_partition_count(manifest)
                is_newer = self._is_newer(manifest)
                if not is_newer and (partitions or frozenset()) <= self._mapped():
                    return
                may_try = not (is_newer and has_pending)
                if may_try and self._try_to_serve(self._open(manifest, partitions)):
                    return
                # While this version is pending, new partitions come from the current one.
                has_pending = True
            except NotFoundError:
                self._abandon(version)  # It was pruned just now.
            except (DamagedFileError, InvalidInputError) as error:
                self._refuse(version, partitions, error)

    def _refuse(self, version: int, partitions: _Partitions, error: Exception) -> None:
        self._abandon(version)
        self._refused[version] = _Refusal(time.monotonic(), partitions)
        self._problems.report(f"snapshot version {version}", f"Refused. {error}")

    def _abandon(self, version: int) -> None:
        """Free whatever was being prepared for this version: its files, vectors and follows."""
        self._network.abandon(version)
        if self._pending and self._pending.manifest.version == version:
            self._pending, self._needs_gc = None, True

    def _is_current(self, manifest: Manifest) -> bool:
        return self.current is not None and self.current.manifest == manifest

    def _open(self, manifest: Manifest, partitions: _Partitions) -> Snapshot:
        mapped = self.current if self._is_current(manifest) else self._pending
        return self._store.open(manifest.version, partitions, mapped)

    def _try_to_serve(self, snapshot: Snapshot) -> bool:
        """Switch to this snapshot, unless its version must wait.

        Returns False while it is pending: its item vectors are being computed, or its live follows
        are being read, as after a rollback.
        """
        if self._is_current(snapshot.manifest):
            self._switch(snapshot)
            return True
        # This comes first, since it may refuse the version.
        has_follows = self._network.prepare(snapshot.manifest)
        has_vectors = self._item_vectors.prepare(snapshot.models.values()) or self.current is None
        self._pending = snapshot
        if has_follows and has_vectors:
            self._switch(snapshot)
            self._pending = None
        return self.current is snapshot

    def _was_just_refused(self, version: int, partitions: _Partitions) -> bool:
        """Whether the version was refused recently, for these partitions or a subset of them."""
        refusal = self._refused.get(version)
        if refusal is None or time.monotonic() > refusal.at + _RETRY_S:
            return False
        return partitions is None or (refusal.partitions or frozenset()) <= partitions

    def _check_partition_count(self, manifest: Manifest) -> None:
        if (count := self._cluster_partitions) not in (None, manifest.partitions):
            raise InvalidInputError(
                f"It has {manifest.partitions} partitions, and this cluster has {count}. "
                f"Build it again with --partitions {count}; or start a second cluster on it, "
                "with another --cluster name, and move callers to that."
            )

    def _is_newer(self, manifest: Manifest) -> bool:
        current = self.current
        if current is None or manifest.version > current.manifest.version:
            return True
        # Version numbers start again in a folder that was deleted and built anew.
        return manifest.created_ms > current.manifest.created_ms

    def _switch(self, snapshot: Snapshot | None) -> None:
        if snapshot and not self._is_current(snapshot.manifest):
            self._store.record_served(snapshot.manifest)
        self._network.serve(snapshot)
        previous, self.current, self._is_cache_trimmed = self.current, snapshot, False
        self._on_change()
        if previous and not (snapshot and snapshot.includes(previous)):
            self._needs_gc = True
        if snapshot and (previous is None or previous.manifest != snapshot.manifest):
            logger.info("Serving snapshot version %d", snapshot.manifest.version)

    def _forget_refusals(self, versions: list[int], served: int) -> None:
        """Clear the problems of versions that are gone, or are no newer than the one served."""
        for version in list(self._refused):
            if version <= served or version not in versions:
                del self._refused[version]
                self._problems.clear(f"snapshot version {version}")
