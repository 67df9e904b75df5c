"""The snapshots at a path or a URL: opening, adding, listing, rolling back and pruning versions.

A version exists once its manifest does, and the manifest is written last. Writers fill their
components concurrently, and take the write lock (the *turn*) only to add a manifest or to prune.
Readers take no lock.
"""

import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from recservice.errors import DamagedFileError, InvalidInputError, NotFoundError, UnavailableError
from recservice.graphs.snapshot.backend import Backend, Confirm
from recservice.graphs.snapshot.component_files import Partition
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.downloads import DownloadCache
from recservice.graphs.snapshot.local import LocalBackend
from recservice.graphs.snapshot.manifest import Component, Manifest
from recservice.graphs.snapshot.paths import NewComponent, file_name, folder_name, manifest_name
from recservice.graphs.snapshot.remote import RemoteBackend
from recservice.graphs.snapshot.snapshot import Snapshot
from recservice.graphs.snapshot.url import Url, locate
from recservice.storage.disk import LaterFormatError
from recservice.times import now_ms

_ReadFile = Callable[[Component, int], Partition]


class SnapshotStore:
    """Any call but the constructor raises UnavailableError if the storage fails or refuses."""

    def __init__(
        self, location: str | Path, cache: Path | None = None, whole_contexts: Collection[str] = ()
    ) -> None:
        """`cache` is a local folder, used by no one else, in which `open` keeps its downloads.

        Of the `whole_contexts`, `open` maps every partition, whichever partitions it is asked for.
        """
        self._whole_contexts = whole_contexts
        root = self._root = locate(location)
        self.is_remote = isinstance(root, Url)
        self._backend: Backend = (
            RemoteBackend(root) if isinstance(root, Url) else LocalBackend(root)
        )
        self._cache = DownloadCache(cache, root) if cache and isinstance(root, Url) else None
        self._shared: WeakValueDictionary[str, Any] = WeakValueDictionary()

    def __str__(self) -> str:
        return str(self._root)

    def exists(self) -> bool:
        """Object storage has no folders, so a URL always exists."""
        return isinstance(self._root, Url) or self._root.is_dir()

    def versions(self) -> list[int]:
        """The version numbers, newest first."""
        found = (re.fullmatch(r"(\d+)\.json", name) for name in self._backend.names("versions"))
        return sorted((int(match[1]) for match in found if match), reverse=True)

    def manifest(self, version: int) -> Manifest:
        name = manifest_name(version)
        data = self._backend.read(name)
        if data is None:
            known = ", ".join(map(str, self.versions())) or "none"
            raise NotFoundError(f"{self} has no version {version}. It has: {known}.")
        manifest = Manifest.decode(data, self._root / name)
        if manifest.version != version:
            raise DamagedFileError(f"{self._root / name} is a copy of version {manifest.version}.")
        return manifest

    def latest(self) -> Manifest | None:
        """The newest manifest that is not damaged, on which a writer bases the next version."""
        return next(self._readable(), None)

    def _readable(self) -> Iterator[Manifest]:
        for version in self.versions():
            try:
                manifest = self.manifest(version)
            except LaterFormatError:
                raise  # Building on an older version would drop what this version added.
            except DamagedFileError, NotFoundError:
                continue
            yield manifest

    def open(
        self, version: int, partitions: Iterable[int] | None = None, mapped: Snapshot | None = None
    ) -> Snapshot:
        """Map and verify a version's files for these partitions, or by default for all.

        If `mapped` is the same version, the partitions that it holds are reused, and not read
        again.
        """
        return self._open(self.manifest(version), partitions, mapped, self._read)

    def _open(
        self,
        manifest: Manifest,
        partitions: Iterable[int] | None,
        mapped: Snapshot | None,
        read_file: _ReadFile,
    ) -> Snapshot:
        def read(component: Component, number: int) -> Partition:
            if component.shared:
                shared: Partition = self._open_shared(component, read_file)
                return shared
            if mapped and mapped.manifest == manifest and mapped.has(component, number):
                return mapped.partition(component, number)
            return read_file(component, number)

        held = range(manifest.partitions) if partitions is None else partitions
        return Snapshot(manifest, held, read, self._whole_contexts)

    def open_shared(self, component: Component) -> Any:
        """Open a component that has a single file, such as a model.

        While anyone holds the result, each call returns the same object. So whatever was computed
        from a model stays valid across the versions that list it.
        """
        return self._open_shared(component, self._read)

    def _open_shared(self, component: Component, read_file: _ReadFile) -> Any:
        found = self._shared.get(component.folder) or read_file(component, 0)
        self._shared[component.folder] = found
        return found

    def open_context(self, folder: str) -> Context:
        """Open all partitions of the context in this folder, from any version that lists it."""
        for manifest in self._readable():
            for context in (each for each in manifest.contexts if each.folder == folder):
                alone, partitions = (
                    replace(manifest, components=[context]),
                    range(manifest.partitions),
                )
                return Snapshot(alone, partitions, self._read).contexts[context.name]
        raise NotFoundError(f"{self._root / folder_name(folder)} has been pruned meanwhile.")

    def _read(self, component: Component, number: int) -> Partition:
        name, checksum = file_name(component, number), component.checksums[number]
        if self._cache and isinstance(self._root, Url):
            return self._cache.read_partition(self._root / name, checksum)
        return self._backend.read_partition(name, checksum)

    def record_served(self, manifest: Manifest) -> None:
        """Call it before a version is served, so that `last_served` is never an older one."""
        if self._cache:
            self._cache.record_served(manifest)

    def last_served(self) -> Manifest | None:
        """The version of this store that the cache last recorded. It needs no connection."""
        return self._cache.last_served() if self._cache else None

    def open_cached(
        self, manifest: Manifest, partitions: Iterable[int], mapped: Snapshot | None
    ) -> Snapshot | None:
        """As `open`, but from the cache alone. Returns None if a file is missing or damaged."""
        cache, wanted = self._cache, frozenset(partitions)
        checksums = (
            component.checksums[number]
            for component in manifest.components
            for number in component.files(wanted, self._whole_contexts)
            if not (mapped and mapped.manifest == manifest and mapped.has(component, number))
        )
        if cache is None or not all(map(cache.has, checksums)):
            return None
        try:
            return self._open(
                manifest, wanted, mapped, lambda c, n: cache.read_cached(c.checksums[n])
            )
        except DamagedFileError:
            return None

    def trim_cache(self, snapshot: Snapshot) -> None:
        """Delete the downloads that this snapshot does not use. Mapped files stay readable."""
        if self._cache:
            components = snapshot.manifest.components
            held = {
                c.checksums[n]
                for c in components
                for n in c.files(snapshot.held, self._whole_contexts)
            }
            self._cache.keep_only(held)

    def verify(self, version: int, *, quick: bool = False) -> Manifest:
        """Check a version's files one at a time, and raise DamagedFileError at a bad one.

        `quick` skips the files that the backend knows to be unchanged.
        """
        manifest = self.manifest(version)
        for component in manifest.components:
            folder = folder_name(component.folder)
            intact = self._backend.unchanged_files(folder, component.size_bytes) if quick else set()
            for number, checksum in enumerate(component.checksums):
                if (name := file_name(component, number)) not in intact:
                    self._backend.read_partition(name, checksum)
        return manifest

    def damage(self, version: int) -> DamagedFileError | None:
        """The error that a quick `verify` finds, or None if the version is intact or was pruned."""
        try:
            self.verify(version, quick=True)
        except NotFoundError:
            return None
        except DamagedFileError as error:
            return error if version in self.versions() else None
        return None

    @contextmanager
    def new_component(self, name: str) -> Iterator[NewComponent]:
        """A new folder, to fill and `add` within the block. Meanwhile, pruning leaves it alone."""
        folder = f"{name}-{uuid.uuid4().hex[:12]}"
        try:
            with self._backend.writing(folder_name(folder)):
                yield NewComponent(folder, self._backend)
        except UnavailableError:
            # A write of the manifest that timed out may still succeed, so the folder must stay. If
            # it does not, the next pruning deletes the folder.
            raise
        except BaseException:
            with suppress(UnavailableError, OSError), self._backend.turn() as confirm:
                self._remove_unreferenced(confirm)
            raise

    def check_partitions(
        self, kind: str, name: str, partitions: int, is_derived: bool = False
    ) -> list[Component]:
        """The latest version's components that would stay if this component were added.

        Raises InvalidInputError if any of them has a different partition count.
        """
        latest = self.latest()
        if latest is None:
            return []
        others = [c for c in latest.components if (c.kind, c.name) != (kind, name)]
        if latest.partitions != partitions and not is_derived:
            # Partitioned components that were derived can be derived again, so they are dropped.
            others = [c for c in others if c.shared or not c.made_from]
        partitioned = [each for each in others if not each.shared]
        if partitioned and latest.partitions != partitions:
            raise InvalidInputError(
                f"{self} has {latest.partitions} partitions, not {partitions}, and also holds "
                f"{', '.join(c.name for c in partitioned)}. Leave out --partitions, or build every "
                "context into a new folder."
            )
        return others

    def add(self, component: Component, note: str) -> Manifest:
        """Add a version in which this component replaces any of the same kind and name.

        The latest version's other components are carried over (see `check_partitions`).
        """
        folder = folder_name(component.folder)
        self._backend.seal(folder)
        with self._backend.turn() as confirm:
            if (found := self._backend.size_bytes(folder)) != component.size_bytes:
                raise DamagedFileError(
                    f"{self._root / folder} holds {found:,} of the {component.size_bytes:,} bytes "
                    "that were written to it, so no version was added. Build again."
                )
            latest = self.latest() if component.shared else None
            partitions = latest.partitions if latest else len(component.checksums)
            others = self.check_partitions(
                component.kind, component.name, partitions, bool(component.made_from)
            )
            added = replace(component, built_in=self._next_version(), built_ms=now_ms())
            return self._add_version(partitions, [*others, added], note, confirm)

    def roll_back(self, version: int) -> Manifest:
        """Add a version with an old version's components, so that version numbers only rise.

        Excluding contexts that the old version lacks are kept. Otherwise a rollback would lift
        their blocks without anyone having asked for that.
        """
        self.verify(version)  # This may take long, so it is done before taking the lock.
        with self._backend.turn() as confirm:
            old, note = self.manifest(version), f"rollback to {version}"
            latest, names = self.latest() or old, {context.name for context in old.contexts}
            kept = [each for each in latest.contexts if each.excluding and each.name not in names]
            if kept and latest.partitions != old.partitions:
                raise InvalidInputError(
                    f"Version {version} lacks the excluding context {kept[0].name}, and has "
                    "another partition count. Build both into a new folder."
                )
            note += "".join(f", keeping {each.name}" for each in kept)
            return self._add_version(old.partitions, old.components + kept, note, confirm)

    def prune(self, keep: int) -> list[int]:
        """Delete all but the newest `keep` versions, and return the numbers of those deleted.

        The newest intact version is never deleted.
        """
        with self._backend.turn() as confirm:
            # This raises for a later release's version, which would otherwise count as damaged.
            self.latest()
            versions = self.versions()
            pruned = versions[keep:]
            if pruned:
                intact = next((v for v in versions if not self.damage(v)), None)
                pruned = [version for version in pruned if version != intact]
            for version in pruned:
                confirm()
                self._backend.delete(manifest_name(version))
            self._remove_unreferenced(confirm)
        return pruned

    def _next_version(self) -> int:
        return max(self.versions(), default=0) + 1

    def _add_version(
        self, partitions: int, components: list[Component], note: str, confirm: Confirm
    ) -> Manifest:
        manifest = Manifest(self._next_version(), now_ms(), partitions, components, note)
        confirm()
        self._backend.write(manifest_name(manifest.version), manifest.encode())
        return manifest

    def _remove_unreferenced(self, confirm: Confirm) -> None:
        """Delete the component folders that no manifest lists, and that no one is writing."""
        try:
            referenced = {c.folder for v in self.versions() for c in self.manifest(v).components}
        except DamagedFileError:
            # A damaged manifest may list any folder, so nothing is deleted until it has been
            # pruned.
            return
        unreferenced = set(self._backend.names("components")) - referenced
        ours = [
            folder_name(name) for name in unreferenced if re.fullmatch(r".+-[0-9a-f]{12}", name)
        ]
        self._backend.delete_idle(ours, confirm)
