"""What all jobs of `recservice derive` share: opening a context, and adding a component.

In `derive`, each task memory-maps the whole context and writes one partition's file. The files
depend only on the context and the job, so they are the same on any number of cores and on Spark.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from recservice.errors import InvalidInputError, NotFoundError
from recservice.graphs.network.erased import Erased
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.scope import Scope
from recservice.graphs.network.user_follows import LiveContext
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.manifest import Component, Manifest
from recservice.graphs.snapshot.paths import NewComponent
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.limits import DEFAULT_KEPT_VERSIONS, check_name
from recservice.offline.build.context import BuildReport, add_component, as_of_for
from recservice.offline.derive.runners import Runner


class DerivedFile(NamedTuple):
    """A partition's file, once it is written."""

    checksum: str
    users: int
    edges: int


class Job(Protocol):
    """Writes a component, one partition at a time. It is pickled, to run in other processes."""

    @property
    def kind(self) -> str: ...

    def write(self, source: SourceContext, partition: int, file: Path) -> DerivedFile: ...


@dataclass(frozen=True)
class DeriveOptions:
    snapshots: str  # The folder or URL of the snapshots.
    context: str
    """The context to derive from."""
    name: str  # The name of the new component.
    keep: int = DEFAULT_KEPT_VERSIONS  # How many versions of the snapshot to keep.


@dataclass(frozen=True)
class SourceContext:
    """The context that a component is derived from. It can be pickled, and opened anywhere."""

    location: str
    manifest: Manifest
    component: Component

    @property
    def store(self) -> SnapshotStore:
        return SnapshotStore(self.location)

    @property
    def context(self) -> Context:
        """The whole context. A process maps it once, and all its threads share it."""
        with _opening:
            return _open(self.location, self.component.folder)

    def shared(self, kind: str, name: str | None) -> Any:
        """The snapshot's model or ranker of this kind and name, or None if it has none."""
        found = self.manifest.component(kind, name)
        return found and self.store.open_shared(found)

    @property
    def made_from(self) -> dict[str, int]:
        return {self.component.name: self.component.built_in}


_opening = threading.Lock()


@lru_cache(maxsize=1)
def _open(location: str, folder: str) -> Context:
    return SnapshotStore(location).open_context(folder)


def source_for(options: DeriveOptions) -> SourceContext:
    """The context that the options name, in the snapshot's latest version."""
    store = SnapshotStore(options.snapshots)
    if (latest := store.latest()) is None:
        raise NotFoundError(f"{store} holds no snapshot. Say where it is with --snapshots.")
    usable = {each.name: each for each in latest.contexts if not each.excluding}
    if options.context not in usable:
        known = ", ".join(usable)
        raise NotFoundError(f"{store} has no context {options.context!r} to use. It has: {known}.")
    # A task may have another working directory.
    location = options.snapshots if store.is_remote else str(Path(str(store)).absolute())
    return SourceContext(location, latest, usable[options.context])


def derive(
    job: Job,
    options: DeriveOptions,
    run: Runner,
    progress: Callable[[float], None] = lambda _: None,
) -> BuildReport:
    """Run the job for each partition, and add a version with the resulting component."""

    def fill(source: SourceContext, new: NewComponent) -> list[tuple[DerivedFile, int]]:
        partitions, files = source.manifest.partitions, []
        for file in run(partial(_task, job, source, new), range(partitions)):
            files.append(file)
            progress(len(files) / partitions)
        return files

    return add_derived(job.kind, options, fill)


def add_derived(
    kind: str,
    options: DeriveOptions,
    fill: Callable[[SourceContext, NewComponent], list[tuple[DerivedFile, int]]],
) -> BuildReport:
    """Add a version with a component that has a file for each partition.

    `fill` writes the files, and returns each one with its size in bytes.
    """
    source, name = source_for(options), check_name("context", options.name)
    built = source.manifest.contexts
    if kind == "context" and any(c.name == name and not c.made_from for c in built):
        raise InvalidInputError(f"{name} was built from a file. Choose another with --name.")
    if kind == "context" and source.component.made_from:
        raise InvalidInputError(
            f"{options.context} is itself derived. Name another with --context."
        )

    def component(new: NewComponent) -> Component:
        files, sizes = zip(*fill(source, new), strict=True)
        counts = {"users": sum(f.users for f in files), "edges": sum(f.edges for f in files)}
        facts = new.folder, [file.checksum for file in files], sum(sizes), counts, as_of_for(None)
        return Component(kind, name, *facts, made_from=source.made_from)

    return add_component(
        source.store, name, f"derivation of {name} {kind}", component, options.keep
    )


def _task(
    job: Job, source: SourceContext, new: NewComponent, number: int
) -> tuple[DerivedFile, int]:
    return new.write(number, partial(job.write, source, number))


def snapshot_only_scope(built: Context) -> Scope:
    """A scope for suggesting accounts, without live follows, blocks or erasures.

    A server applies the blocks and erasures that hold when it answers, so none are applied here.
    """
    context = LiveContext(built, LiveFollows())
    return Scope(context, Erased.nothing(), accounts=context)


def add_shared(
    source: SourceContext,
    options: DeriveOptions,
    kind: str,
    write: Callable[[Path], str],
    counts: dict[str, int],
) -> BuildReport:
    """Add a version with a component of one file, which all nodes share.

    `write` writes the file, and returns its checksum.
    """

    def fill(new: NewComponent) -> Component:
        checksum, size_bytes = new.write(0, write)
        facts = new.folder, [checksum], size_bytes, counts, as_of_for(None)
        return Component(kind, options.name, *facts, made_from=source.made_from, shared=True)

    note = f"derivation of {options.name} {kind}"
    return add_component(source.store, options.name, note, fill, options.keep)
