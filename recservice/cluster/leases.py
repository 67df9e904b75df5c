"""Leases. A lease is the right to emit one partition's candidates, and has one holder at a time.

Taking a lease also rewrites the partition's progress, and progress is only ever written with a
version check. So the version is a fencing token: a node that has lost a lease without knowing it
can save no more progress.
"""

import json
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from recservice.cluster.coordinator import Change, Coordinator, Document, Entry, Folder, version_of
from recservice.cluster.progress import Progress, progress_document, progress_of
from recservice.cluster.standing_registry import StandingRegistry

_COMMIT_BYTES = 200_000  # Far below ZooKeeper's limit.
_OVERHEAD_BYTES = 1000


class WantedLeases(NamedTuple):
    """The leases that a node should hold."""

    holder: str = ""
    partitions: Collection[int] = ()
    out_of: int = 1
    """How many leases exist: one for each partition in a cluster, and otherwise just one."""


class Lease:
    """A lease that this node holds, with its progress and the last progress that was saved."""

    def __init__(
        self, partition: int, out_of: int, saved: Entry, is_session_alive: Callable[[], bool]
    ) -> None:
        self.partition, self.out_of, self.version = partition, out_of, saved.version
        self.progress = self.saved = progress_of(saved.value)
        """The emitter replaces `progress` once candidates are delivered."""
        self.unwanted_since: float | None = None
        self.ended = False
        self._is_session_alive = is_session_alive

    def covers(self, partitions: int) -> range:
        """Which of a snapshot's partitions this lease covers: one in a cluster, otherwise all."""
        return range(self.partition, partitions, self.out_of)

    def is_valid(self) -> bool:
        """Whether the lease is certainly still held.

        Once this is False it stays False, because the holder may have skipped candidates since.
        """
        if not self._is_session_alive():
            self.ended = True
        return not self.ended


class Leases:
    """A node's leases. The reconciler's thread takes and releases them, and lends them out."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._lending = threading.Lock()
        self._borrowed: Sequence[Lease] = ()
        self.held: dict[int, Lease] = {}

    @contextmanager
    def borrowed(self) -> Iterator[Sequence[Lease]]:
        """Lend the valid leases to the emitter for one batch.

        A lease is handed over between two batches if possible, because no candidate is then
        repeated.
        """
        with self._lending:
            held = self.held.values()
            self._borrowed = [each for each in held if each.is_valid() and not each.unwanted_since]
        try:
            yield self._borrowed
        finally:
            if any(lease.unwanted_since for lease in self._borrowed):
                self._coordinator.wake()
            self._borrowed = ()

    def keep(self, claim: WantedLeases, patience_s: float) -> None:
        """Take the claimed leases that are free, and release those that are not claimed.

        The release of a borrowed lease is put off until the batch ends, for at most `patience_s`.
        """
        now, wanted = time.monotonic(), claim.partitions
        with self._lending:
            for partition, lease in self.held.items():
                lease.unwanted_since = None if partition in wanted else lease.unwanted_since or now
            done = [
                lease
                for lease in self.held.values()
                if lease.unwanted_since
                and (lease not in self._borrowed or now >= lease.unwanted_since + patience_s)
            ]
            lost = [lease for lease in self.held.values() if not lease.is_valid()]
            for lease in done:
                lease.ended = True
        if leaving := {lease.partition: lease for lease in done + lost}:
            self.held = {p: lease for p, lease in self.held.items() if p not in leaving}
            self._save(list(leaving.values()))
        self._reconcile_entries(claim)

    def save(self) -> None:
        """Save the progress of each valid lease, if it has changed."""
        self._save([lease for lease in self.held.values() if lease.is_valid()])

    def _save(self, leases: Sequence[Lease]) -> None:
        due = [(lease, lease.progress) for lease in leases if lease.progress != lease.saved]
        step = _per_commit(progress_document(progress) for _, progress in due)
        for start in range(0, len(due), step):
            self._commit(due[start : start + step])

    def _commit(self, due: Sequence[tuple[Lease, Progress]]) -> None:
        changes = (
            Change(
                Folder.PROGRESS, str(lease.partition), progress_document(progress), lease.version
            )
            for lease, progress in due
        )
        saved = False
        try:
            saved = self._coordinator.commit(*changes)
        finally:
            for lease, progress in due:
                if saved:
                    lease.saved, lease.version = progress, lease.version + 1
                else:  # A lease that is still ours is taken again later, with the saved progress.
                    lease.ended = True

    def _reconcile_entries(self, claim: WantedLeases) -> None:
        """Take the claimed leases that are free, and deal with our entries that are not `held`.

        Such an entry is taken again if it is claimed, and is deleted otherwise.
        """
        entries = self._coordinator.watched(Folder.LEASES)
        mine = {int(name) for name, entry in entries.items() if entry.mine}
        free = {partition for partition in claim.partitions if str(partition) not in entries}
        due = sorted((mine | free) - self.held.keys())
        if due:
            saved = self._coordinator.read(Folder.PROGRESS, list(map(str, due)))
            step = _per_commit(entry.value for entry in saved.values())
            for start in range(0, len(due), step):
                self._take_or_free(due[start : start + step], claim)

    def _take_or_free(self, partitions: Sequence[int], claim: WantedLeases) -> None:
        names, coordinator = list(map(str, partitions)), self._coordinator
        # Read the progress first: if another node takes a lease after this, our commit fails.
        saved = coordinator.read(Folder.PROGRESS, names)
        registered = {each.id for each in StandingRegistry(coordinator).read().values()}
        session_epoch, entries = coordinator.session_epoch(), coordinator.read(Folder.LEASES, names)
        if session_epoch is None:
            return
        changes, taken = [], {}
        for partition, name in zip(partitions, names, strict=True):
            entry, is_wanted = entries.get(name), partition in claim.partitions
            if not (entry.mine if entry else is_wanted):
                continue
            old = saved.get(name)
            progress = progress_of(old.value) if old else {}
            progress = {id_: done for id_, done in progress.items() if id_ in registered}
            new = Entry(progress_document(progress), old.version + 1 if old else 0)
            holder = {"holder": claim.holder} if is_wanted else None
            changes += [
                Change(Folder.LEASES, name, holder, version_of(entry)),
                Change(Folder.PROGRESS, name, new.value, version_of(old)),
            ]
            if is_wanted:
                lease = Lease(
                    partition,
                    claim.out_of,
                    new,
                    lambda: coordinator.session_epoch() == session_epoch,
                )
                taken[partition] = lease
        if changes and coordinator.commit(*changes):
            self.held = self.held | taken


def _per_commit(documents: Iterable[Document]) -> int:
    """How many documents like the largest of these fit into one commit."""
    largest = max((len(json.dumps(document)) for document in documents), default=0)
    return max(_COMMIT_BYTES // (largest + _OVERHEAD_BYTES), 1)
