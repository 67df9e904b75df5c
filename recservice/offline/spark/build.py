"""`recservice build --engine spark`: the local build's steps, each as tasks on Spark.

read pieces ─shuffle─▶ index and write partitions ─shuffle─▶ compare shares of the text ids
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from recservice.formats.files import ReadOptions, ReadReport
from recservice.formats.files.checks import no_rows_error
from recservice.formats.files.database import open_database
from recservice.formats.files.fields import FOLLOWS
from recservice.formats.files.follows import read_source
from recservice.formats.files.sources import Source
from recservice.formats.files.splits import find_pieces
from recservice.graphs.snapshot.paths import NewComponent
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.offline.build.context import (
    BuildOptions,
    BuildReport,
    WrittenFile,
    add_context,
    rows_as_edges,
    with_reverse_edges,
)
from recservice.offline.build.spill import split_by_partition, with_uniform_ids
from recservice.offline.spark.steps import (
    SUMMARY,
    Message,
    run_step,
    serialized,
    write_partitions_on_spark,
)

if TYPE_CHECKING:
    from pathlib import Path

    from pyspark import SparkContext

    from recservice.graphs.snapshot.url import Url


def build_on_spark(
    spark: SparkContext,
    path: Path | Url,
    reading: ReadOptions,
    report: ReadReport,
    store: SnapshotStore,
    options: BuildOptions,
) -> BuildReport:
    """Build a context, with the same files, report and errors as `build_context` on one machine."""

    def fill(new: NewComponent, partitions: int) -> list[WrittenFile]:
        pieces = find_pieces(path)
        reports, rows = run_step(
            spark.parallelize(pieces, max(len(pieces), 1)),
            partial(_read, reading, options.undirected, partitions),
            partitions,
        )
        for part in reports:
            report.add(part)
        if not report.rows:
            raise no_rows_error(path, FOLLOWS.noun, report)
        return write_partitions_on_spark(rows, new, partitions, rows_as_edges)

    return add_context(store, options, fill)


def _read(
    options: ReadOptions, undirected: bool, partitions: int, _: int, pieces: Iterable[Source]
) -> Iterator[Message]:
    """The first task: read pieces of the input, and send each row to its user's partition."""
    report = ReadReport()
    with open_database() as database:
        for piece in pieces:
            follows = read_source(piece, options, report, database)
            for batch in with_reverse_edges(follows) if undirected else follows:
                for number, rows in split_by_partition(with_uniform_ids(batch), partitions):
                    yield number, serialized(rows)
    yield SUMMARY, report
