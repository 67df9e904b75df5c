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
_LOOK_S = 0.4  # Well within the time that a proxy gives a node's Status.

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
        items: ItemVectorUpdater,
        problems: Problems,
        whole: bool,
        on_change: Callable[[], None],
    ) -> None:
        self._store, self._network, self._items = store, network, items
        self._problems, self._on_change = problems, on_change
        self._coming: Snapshot | None = None
        self._wanted: _Partitions = None if whole else frozenset()
        self._count: int | None = None
        self._wanted_changed = threading.Event()
        self._refused: dict[int, _Refusal] = {}
        self._is_trimmed = self._has_dropped = False
        self._newest: Manifest | None = None
        self._looking = threading.Lock()
        self.current: Snapshot | None = None

    def want(self, partitions: frozenset[int], count: int | None) -> None:
        """`count` is the number of partitions that a version must have. A whole node keeps all."""
        wanted = None if self._wanted is None else partitions
        if (wanted, count) != (self._wanted, self._count):
            self._count, self._wanted = count, wanted
            self._wanted_changed.set()

    def holding(self) -> tuple[frozenset[int], int | None]:
        """The partitions that are mapped, and how many their version has."""
        current = self.current
        return (current.held, current.manifest.partitions) if current else (frozenset(), None)

    def waiting_for(self) -> list[str]:
        """A version that is in the store now, and is neither served nor refused. For any thread.

        A bucket that is slow to answer is taken to have what it had at the last look.
        """
        if self._store.is_remote:
            looker = threading.Thread(target=self._look, name="look at snapshots", daemon=True)
            looker.start()
            looker.join(_LOOK_S)
        else:
            self._look()
        newest = self._newest
        if newest and newest.version not in self._refused and self._is_news(newest):
            return [f"snapshot version {newest.version} to be swapped in"]
        return []

    def _look(self) -> None:
        if not self._looking.acquire(timeout=_LOOK_S):  # So threads do not pile up in an outage.
            return
        try:
            self._newest = self._newest_not_refused()
        except UnavailableError:
            self._newest = None  # `run` reports it.
        finally:
            self._looking.release()

    def _newest_not_refused(self) -> Manifest | None:
        for version in self._store.versions():
            if version not in self._refused:
                with suppress(NotFoundError, DamagedFileError, InvalidInputError):
                    return self._store.manifest(version)
        return None

    def run(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            self._wanted_changed.clear()
            if self._has_dropped:
                self._has_dropped = False
                gc.collect()  # A caught exception's traceback can keep gigabytes mapped.
            with self._problems.noting(f"snapshots in {self._store}", UnavailableError, OSError):
                self._poll(stopping)
            is_slow = self._store.is_remote and not self._coming
            self._wanted_changed.wait(_REMOTE_POLL_S if is_slow else _POLL_S)

    def _poll(self, stopping: threading.Event) -> None:
        wanted = self._wanted
        if self.current and self._count not in (None, self.current.manifest.partitions):
            self._switch(None)
        if self.current and wanted is not None and not self.current.held <= wanted:
            self._switch(self.current.with_partitions(wanted))
        versions = self._store.versions()
        if self._coming and self._coming.manifest.version not in versions:
            self._coming = None
        self._settle(versions, None if wanted is None else self._held())
        # One at a time, so that each is served as soon as it is there.
        for partition in sorted((wanted or frozenset()) - self._held()):
            if partition in (self._wanted or ()) and not stopping.is_set():
                self._settle(versions, self._held() | {partition})
        complete = self.current if (self._wanted or frozenset()) <= self._held() else None
        self._forget_refusals(versions, complete.manifest.version if complete else 0)
        # With nothing assigned yet, what an earlier run fetched may be wanted in a moment.
        if complete and complete.held and not (self._is_trimmed or self._coming):
            self._store.trim_cache(complete)
            self._is_trimmed = True

    def _held(self) -> frozenset[int]:
        return self.current.held if self.current else frozenset()

    def _settle(self, versions: list[int], partitions: _Partitions) -> None:
        """On the newest version in which these partitions are sound."""
        is_waiting = False
        for version in versions:
            if self._was_just_refused(version, partitions):
                continue
            try:
                manifest = self._store.manifest(version)
                self._check_count(manifest)
                is_news = self._is_news(manifest)
                if not is_news and (partitions or frozenset()) <= self._held():
                    return
                if not (is_news and is_waiting) and self._take_up(manifest, partitions):
                    return
                is_waiting = True  # Meanwhile, new partitions come from the version in hand.
            except NotFoundError:
                continue  # Pruned just now.
            except (DamagedFileError, InvalidInputError) as error:
                self._refused[version] = _Refusal(time.monotonic(), partitions)
                self._problems.report(f"snapshot version {version}", f"Refused. {error}")

    def _take_up(self, manifest: Manifest, partitions: _Partitions) -> bool:
        """False while its item vectors are computed, or its live follows read after a rollback."""
        is_in_hand = self.current is not None and self.current.manifest == manifest
        mapped = self.current if is_in_hand else self._coming
        snapshot = self._store.open(manifest.version, partitions, mapped)
        if not is_in_hand:
            has_vectors = self._items.prepare(snapshot.models.values()) or self.current is None
            self._coming = None if self._network.prepare(manifest) and has_vectors else snapshot
        if is_in_hand or self._coming is None:
            self._switch(snapshot)
        return self.current is snapshot

    def _was_just_refused(self, version: int, partitions: _Partitions) -> bool:
        refusal = self._refused.get(version)
        if refusal is None or time.monotonic() > refusal.at + _RETRY_S:
            return False
        return partitions is None or (refusal.partitions or frozenset()) <= partitions

    def _check_count(self, manifest: Manifest) -> None:
        if self._count not in (None, manifest.partitions):
            raise InvalidInputError(
                f"It has {manifest.partitions} partitions, and this cluster has {self._count}. "
                f"Build it again with --partitions {self._count}; or start a second cluster on it, "
                "with another --cluster name, and move callers to that."
            )

    def _is_news(self, manifest: Manifest) -> bool:
        current = self.current
        if current is None or manifest.version > current.manifest.version:
            return True
        # Numbers start again in a folder that was deleted and built anew.
        return manifest.created_ms > current.manifest.created_ms

    def _switch(self, snapshot: Snapshot | None) -> None:
        self._network.serve(snapshot)
        before, self.current, self._is_trimmed = self.current, snapshot, False
        self._on_change()
        if before and not (snapshot and snapshot.includes(before)):
            self._has_dropped = True
        if snapshot and (before is None or before.manifest != snapshot.manifest):
            logger.info("Serving snapshot version %d", snapshot.manifest.version)

    def _forget_refusals(self, versions: list[int], served: int) -> None:
        for version in list(self._refused):
            if version <= served or version not in versions:
                del self._refused[version]
                self._problems.clear(f"snapshot version {version}")
