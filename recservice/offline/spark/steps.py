"""The steps on Spark that turn rows into a context's files.

Rows travel as Arrow batches, so neither Python nor Java touches them one by one. The driver gets
only a summary from each task. Tasks are deterministic and write each file whole, so a task may run
any number of times. An error about bad input is returned rather than raised, since Spark would
retry the task in vain.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from recservice.errors import InvalidInputError
from recservice.graphs.snapshot.paths import NewComponent, partition_name
from recservice.offline.build.context import (
    EdgesOf,
    WrittenFile,
    check_collisions,
)
from recservice.offline.build.partition import index_partition

if TYPE_CHECKING:
    from pyspark import RDD


SUMMARY = -1

Message = tuple[int, Any]
"""What a task yields: the number of a task in the next step, and a value for that task.

With `SUMMARY` as the number, the value goes to the driver. A task yields at most one summary.
"""


def run_step(
    inputs: RDD[Any], task: Callable[[int, Iterable[Any]], Iterator[Message]], receivers: int
) -> tuple[list[Any], RDD[Any]]:
    """Run `task` on each Spark partition of `inputs`, and shuffle its output to the next tasks.

    Returns the summaries in the order of the tasks, and the inputs of the next step. Summaries go
    through the shuffle too, as one extra Spark partition, so each counts exactly once. Spark keeps
    a shuffle's files, so the next step does not run this one again.
    """

    def run(number: int, values: Iterable[Any]) -> Iterator[Message]:
        try:
            for receiver, value in task(number, values):
                yield (receivers, (number, value)) if receiver == SUMMARY else (receiver, value)
        except InvalidInputError as error:
            yield receivers, (number, error)

    shuffled = inputs.mapPartitionsWithIndex(run).partitionBy(receivers + 1, int)
    summaries = dict(inputs.context.runJob(shuffled.values(), list, [receivers]))
    in_order = [summaries[number] for number in sorted(summaries)]
    for summary in in_order:
        if isinstance(summary, InvalidInputError):
            raise summary
    return in_order, shuffled.filter(lambda message: message[0] != receivers).values()


def serialized(batch: pa.RecordBatch) -> bytes:
    """The batch as an Arrow IPC stream. Pickling a slice would copy the whole batch behind it."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return bytes(sink.getvalue())


def write_partitions_on_spark(
    rows: RDD[Any], new: NewComponent, partitions: int, edges_of: EdgesOf
) -> list[WrittenFile]:
    """The last two steps: write each partition's file, then check the text ids for collisions."""
    written, names = run_step(rows, partial(_index, new, partitions, edges_of), partitions)
    run_step(names, _check_share, 0)
    return written


def _index(
    new: NewComponent, partitions: int, edges_of: EdgesOf, number: int, batches: Iterable[bytes]
) -> Iterator[Message]:
    """Write a partition's file, and send each share of its text ids to the task that checks it."""
    # Read the input before any return: Spark replaces a Python worker that leaves its input unread.
    tables = [pa.ipc.open_stream(batch).read_all() for batch in batches]
    if number == partitions:
        return  # This is the extra Spark partition, which held the summaries.
    partition, counts = index_partition(edges_of(number, tables))
    with new.scratch() as scratch:
        file = scratch / partition_name(number)
        written = WrittenFile(partition.write(file), file.stat().st_size, counts)
        new.move_in(file)
    if partition.layout.names.text.size:
        for share in range(partitions):
            yield share, (number, partition.names.entries(share, partitions))
    yield SUMMARY, written


def _check_share(_: int, shares: Iterable[tuple[int, Any]]) -> Iterator[Message]:
    if by_partition := dict(shares):
        check_collisions(by_partition[number] for number in sorted(by_partition))
    yield SUMMARY, None
