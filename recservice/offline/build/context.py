"""`recservice build`: from a file of follows to a new version of the snapshot.

The rows are split into one spill file for each partition, and each file is then indexed by itself.
So the memory needed depends on the size of a partition, not on that of the graph.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recservice.cores import usable_cores
from recservice.errors import DamagedFileError, InvalidInputError
from recservice.graphs.snapshot.context import ContextPartition
from recservice.graphs.snapshot.manifest import Component, Manifest
from recservice.graphs.snapshot.paths import NewComponent, partition_name
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.compiler import I64
from recservice.kernels.names import distinct_rows
from recservice.kernels.texts import Texts, concatenate
from recservice.limits import DEFAULT_CONTEXT, DEFAULT_KEPT_VERSIONS, DEFAULT_PARTITIONS, check_name
from recservice.offline.build.partition import Counts, index_partition
from recservice.offline.build.spill import Spill, concatenate_rows, with_uniform_ids
from recservice.times import now_ms

_SPILL_BYTES_AT_ONCE = 400 * 2**20  # Indexing takes about six times a spill file's size.
_AS_OF_MARGIN_MS = 86_400_000

EdgesOf = Callable[[int, list[pa.Table]], pa.Table]
"""A function from a partition's number and its spilled rows to the partition's edges."""


def as_of_for(written_ms: int | None) -> int:
    """A safe `as_of_ms` for an input that was written at this time, or now if that is unknown.

    It errs on the early side, since applying a live follow that the input already has does no harm.
    """
    latest_ms = now_ms() if written_ms is None else min(written_ms, now_ms())
    return latest_ms // 1000 * 1000 - _AS_OF_MARGIN_MS


@dataclass(frozen=True)
class BuildOptions:
    context: str = DEFAULT_CONTEXT
    partitions: int | None = None
    """By default, as many as the snapshot has."""
    undirected: bool = False
    keep: int = DEFAULT_KEPT_VERSIONS  # How many versions of the snapshot to keep.
    as_of_ms: int = field(default_factory=lambda: as_of_for(None))
    """The moment that the input describes. Live follows dated before it are dropped."""
    excluding: bool | None = None
    """Whether the context hides accounts, as blocks do.

    By default it stays as in the previous build, so that a routine build never lifts all blocks.
    """


class BuildReport(NamedTuple):
    manifest: Manifest
    component: Component
    pruned: list[int]  # The old versions that were deleted.


class WrittenFile(NamedTuple):
    """A partition's file, once it is written."""

    checksum: str
    size_bytes: int
    counts: Counts


def build_context(
    follows: Iterable[pa.RecordBatch],
    store: SnapshotStore,
    options: BuildOptions,
    progress: Callable[[float], None] = lambda _: None,
) -> BuildReport:
    """Build a context from batches such as `read_follows` yields, and add it to the snapshot.

    `progress` is called with the share of the partitions that are indexed.
    """

    def fill(new: NewComponent, partitions: int) -> list[WrittenFile]:
        with new.scratch() as scratch:
            spill = Spill(scratch / "spill", partitions)
            for batch in with_reverse_edges(follows) if options.undirected else follows:
                spill.add(with_uniform_ids(batch))
            return write_spilled(new, spill, rows_as_edges, progress)

    return add_context(store, options, fill)


def rows_as_edges(partition: int, tables: list[pa.Table]) -> pa.Table:
    """The `EdgesOf` of a plain build, in which each row is an edge."""
    return concatenate_rows(tables)


def write_spilled(
    new: NewComponent, spill: Spill, edges_of: EdgesOf, progress: Callable[[float], None]
) -> list[WrittenFile]:
    """Index and check each partition of the spill, and move the files into the new component."""
    files = [spill.folder / partition_name(number) for number in range(spill.partitions)]
    written = _write_partitions(spill, edges_of, files, progress)
    _check_files(files, written)
    for file in files:
        new.move_in(file)
    return written


def add_context(
    store: SnapshotStore,
    options: BuildOptions,
    fill: Callable[[NewComponent, int], list[WrittenFile]],
) -> BuildReport:
    """Add a version with a new context. `fill` writes its files, given the number of partitions."""
    name, latest = check_name("context", options.context), store.latest()
    partitions = options.partitions or (latest.partitions if latest else DEFAULT_PARTITIONS)
    # Fail before the work is done. The store checks this again when the version is added.
    store.check_partitions("context", name, partitions)
    was_excluding = any(c.excluding for c in (latest.contexts if latest else ()) if c.name == name)
    excluding = was_excluding if options.excluding is None else options.excluding

    def component(new: NewComponent) -> Component:
        written = fill(new, partitions)
        counts = Counts(*map(sum, zip(*(file.counts for file in written), strict=True)))
        if not counts.edges:
            raise InvalidInputError("Every row is a self-follow, so there is nothing to build.")
        checksums = [file.checksum for file in written]
        size_bytes = sum(file.size_bytes for file in written)
        files = new.folder, checksums, size_bytes, counts._asdict()
        return Component("context", name, *files, options.as_of_ms, excluding)

    return add_component(store, name, f"build of {name}", component, options.keep)


def add_component(
    store: SnapshotStore, name: str, note: str, fill: Callable[[NewComponent], Component], keep: int
) -> BuildReport:
    """Add a version with the component that `fill` writes, and prune all but `keep` versions."""
    with store.new_component(name) as new:
        component = fill(new)
        manifest = store.add(component, note)
    if damage := store.damage(manifest.version):
        raise DamagedFileError(
            f"{name} is built, but servers will refuse version {manifest.version}. {damage} "
            "Build that context again too."
        )
    return BuildReport(manifest, component, store.prune(keep))


def with_reverse_edges(follows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield each batch, and then the same with users and influencers swapped."""
    for batch in map(with_uniform_ids, follows):
        yield batch
        # Do not reverse a self-follow, or the report would count it twice.
        batch = batch.filter(pc.not_equal(batch["user"], batch["influencer"]))
        yield batch.select([1, 0, 2]).rename_columns(batch.schema.names)


def check_collisions(entries: Iterable[tuple[I64, Texts]]) -> None:
    """Raise if two different ids have the same key, even if they are in different partitions.

    `entries` has each partition's hashes and ids, for one share of the range of hashes.
    """
    hashes, ids = zip(*entries, strict=True)
    distinct_rows(np.concatenate(hashes), concatenate(ids), strict=True)


def _write_partitions(
    spill: Spill, edges_of: EdgesOf, files: Sequence[Path], progress: Callable[[float], None]
) -> list[WrittenFile]:
    def write(number: int) -> WrittenFile:
        partition, counts = index_partition(edges_of(number, spill.take(number)))
        return WrittenFile(partition.write(files[number]), files[number].stat().st_size, counts)

    threads = min(usable_cores(), max(_SPILL_BYTES_AT_ONCE // (spill.largest_bytes() + 1), 1))
    written = []
    with ThreadPoolExecutor(threads) as pool:
        for file in pool.map(write, range(spill.partitions)):
            written.append(file)
            progress(len(written) / spill.partitions)
    return written


def _check_files(files: Sequence[Path], written: Sequence[WrittenFile]) -> None:
    """Read the files back to verify their checksums, and check all text ids for collisions."""
    partitions = list(
        map(ContextPartition.read, files, (file.checksum for file in written), strict=True)
    )
    if any(partition.layout.names.text.size for partition in partitions):
        for share in range(len(partitions)):
            check_collisions(p.names.entries(share, len(partitions)) for p in partitions)
