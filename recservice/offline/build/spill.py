"""Splitting a stream of rows into one temporary file for each partition."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recservice.kernels.ids import partitions_of
from recservice.kernels.texts import texts_from_arrow

_NUMBERS = pa.schema({"user": pa.int64(), "influencer": pa.int64(), "weight": pa.float64()})
_TEXTS = pa.schema(
    {"user": pa.large_string(), "influencer": pa.large_string(), "weight": pa.float64()}
)


def with_uniform_ids(batch: pa.RecordBatch) -> pa.RecordBatch:
    """The batch with int64 ids if all are numbers that are their own keys, else with text ids."""
    plain = batch.schema == _NUMBERS and not any(
        pc.any(pc.less(batch[side], 0)).as_py() for side in ("user", "influencer")
    )
    return batch if plain else batch.cast(_TEXTS)


def split_by_partition(
    batch: pa.RecordBatch, partitions: int
) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Yield the number and the rows of each partition that has any. A row goes with its user."""
    numbers = partitions_of(texts_from_arrow(batch["user"]), partitions)
    batch = batch.take(np.argsort(numbers.astype(np.uint16), kind="stable"))
    start = 0
    for number, count in enumerate(np.bincount(numbers).tolist()):
        if count:
            yield number, batch.slice(start, count)
        start += count


def concatenate_rows(row_tables: Iterable[pa.Table]) -> pa.Table:
    """One table of a partition's rows with one type of id, as `index_partition` takes it."""
    parts = [_NUMBERS.empty_table(), *row_tables]
    if any(part.schema == _TEXTS for part in parts):
        parts = [part.cast(_TEXTS) for part in parts]
    return pa.concat_tables(parts)


class Spill:
    """A folder with a file for each partition, in which each batch is one Arrow IPC stream.

    One thread adds all rows. After that, different threads may take different partitions.
    """

    def __init__(self, folder: Path, partitions: int) -> None:
        self.folder, self.partitions = folder, partitions
        folder.mkdir()
        for number in range(partitions):
            self._path(number).touch()

    def _path(self, number: int) -> Path:
        return self.folder / f"{number}.arrows"

    def add(self, batch: pa.RecordBatch) -> None:
        for number, rows in split_by_partition(batch, self.partitions):
            # Each batch is its own stream, since id types may differ, and so no file has to stay
            # open.
            with (
                pa.OSFile(str(self._path(number)), "ab") as file,
                pa.ipc.new_stream(file, rows.schema) as stream,
            ):
                stream.write_batch(rows)

    def largest_bytes(self) -> int:
        return max(self._path(number).stat().st_size for number in range(self.partitions))

    def take(self, number: int) -> list[pa.Table]:
        """Read a partition's rows, and free their disk space."""
        parts = []
        with pa.OSFile(str(self._path(number))) as file:
            while file.tell() < file.size():
                parts.append(pa.ipc.open_stream(file).read_all())
        self._path(number).unlink()
        return parts
