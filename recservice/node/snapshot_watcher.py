"""Keeping a node on the newest good version of the snapshot, with the partitions that it needs."""

import gc
import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from recservice.errors import DamagedFileError, InvalidInputError, NotFoundError, UnavailableError
from recservice.graphs.snapshot.manifest import Manifest
from recservice.graphs.snapshot.snapshot import Snapshot
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.node.ingest.item_vector_updater import ItemVectorUpdater
from recservice.node.ingest.live_network import LiveNetwork
from recservice.node.problems import Problems

_POLL_S = 0.5
_REMOTE_POLL_S = 2
_RETRY_S = 10  # A version that was refused may just have been half copied.
_LISTING_TIMEOUT_S = 0.4  # Well within the time that a proxy gives a node's Status.

_Partitions = frozenset[int] | None
"""None stands for all."""

logger = logging.getLogger(__name__)


class _Refusal(NamedTuple):
    at: float
    partitions: _Partitions


class SnapshotWatcher:
    """One thread runs it, and hands each version to the network."""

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
        """`count` is the number of partitions that a version must have. A whole node keeps all."""
        wanted = None if self._wanted is None else partitions
        if (wanted, cluster_partitions) != (self._wanted, self._cluster_partitions):
            self._cluster_partitions, self._wanted = cluster_partitions, wanted
            self._wanted_changed.set()

    def mapped_partitions(self) -> tuple[frozenset[int], int | None]:
        """The partitions that are mapped, and how many their version has."""
        current = self.current
        return (current.held, current.manifest.partitions) if current else (frozenset(), None)

    def waiting_for(self) -> list[str]:
        """A version that is in the store now, and is neither served nor refused. For any thread.

        A bucket that is slow to answer is taken to have what it had at the last look.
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
        if not self._listing_lock.acquire(
            timeout=_LISTING_TIMEOUT_S
        ):  # So threads do not pile up in an outage.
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
                gc.collect()  # A caught exception's traceback can keep gigabytes mapped.
            with self._problems.noting(f"snapshots in {self._store}", UnavailableError, OSError):
                self._poll(stopping)
            polls_slowly = self._store.is_remote and not self._pending
            self._wanted_changed.wait(_REMOTE_POLL_S if polls_slowly else _POLL_S)

    def _poll(self, stopping: threading.Event) -> None:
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
            self._pending = None
        self._serve_newest_usable(versions, None if wanted is None else self._mapped())
        # One at a time, so that each is served as soon as it is there.
        for partition in sorted((wanted or frozenset()) - self._mapped()):
            if partition in (self._wanted or ()) and not stopping.is_set():
                self._serve_newest_usable(versions, self._mapped() | {partition})
        complete = self.current if (self._wanted or frozenset()) <= self._mapped() else None
        self._forget_refusals(versions, complete.manifest.version if complete else 0)
        # With nothing assigned yet, what an earlier run fetched may be wanted in a moment.
        if complete and complete.held and not (self._is_cache_trimmed or self._pending):
            self._store.trim_cache(complete)
            self._is_cache_trimmed = True

    def _mapped(self) -> frozenset[int]:
        return self.current.held if self.current else frozenset()

    def _serve_newest_usable(self, versions: list[int], partitions: _Partitions) -> None:
        """On the newest version in which these partitions are sound."""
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
                if not (is_newer and has_pending) and self._try_to_serve(manifest, partitions):
                    return
                has_pending = True  # Meanwhile, new partitions come from the version in hand.
            except NotFoundError:
                continue  # Pruned just now.
            except (DamagedFileError, InvalidInputError) as error:
                self._refused[version] = _Refusal(time.monotonic(), partitions)
                self._problems.report(f"snapshot version {version}", f"Refused. {error}")

    def _try_to_serve(self, manifest: Manifest, partitions: _Partitions) -> bool:
        """False while its item vectors are computed, or its live follows read after a rollback."""
        is_current = self.current is not None and self.current.manifest == manifest
        mapped = self.current if is_current else self._pending
        snapshot = self._store.open(manifest.version, partitions, mapped)
        if not is_current:
            has_vectors = (
                self._item_vectors.prepare(snapshot.models.values()) or self.current is None
            )
            self._pending = None if self._network.prepare(manifest) and has_vectors else snapshot
        if is_current or self._pending is None:
            self._switch(snapshot)
        return self.current is snapshot

    def _was_just_refused(self, version: int, partitions: _Partitions) -> bool:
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
        # Numbers start again in a folder that was deleted and built anew.
        return manifest.created_ms > current.manifest.created_ms

    def _switch(self, snapshot: Snapshot | None) -> None:
        self._network.serve(snapshot)
        previous, self.current, self._is_cache_trimmed = self.current, snapshot, False
        self._on_change()
        if previous and not (snapshot and snapshot.includes(previous)):
            self._needs_gc = True
        if snapshot and (previous is None or previous.manifest != snapshot.manifest):
            logger.info("Serving snapshot version %d", snapshot.manifest.version)

    def _forget_refusals(self, versions: list[int], served: int) -> None:
        for version in list(self._refused):
            if version <= served or version not in versions:
                del self._refused[version]
                self._problems.clear(f"snapshot version {version}")
