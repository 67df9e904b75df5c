"""Splits an input into pieces that separate machines can read independently."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.parquet as pq

from recservice.errors import InvalidInputError
from recservice.formats.files.sources import Source, find_sources, input_name, is_pipe
from recservice.graphs.snapshot.url import Url

PIECE_ROWS = 2**22
# Smaller files are not even opened for splitting, since there may be very many of them.
WHOLE_FILE_BYTES = 2**25


def find_pieces(path: Path | Url) -> list[Source]:
    """The input's pieces, in order: whole files, or ranges of a Parquet file's row groups.

    A text file is never split, since where a row starts depends on all the text before it.
    """
    if isinstance(path, Path) and is_pipe(path):
        raise InvalidInputError(
            f"{input_name(path)}: other machines cannot read a pipe. Save it to a shared file."
        )
    with TemporaryDirectory() as scratch:
        sources = find_sources(path, Path(scratch))
    pieces = [piece for source in sources for piece in _cut(source)]
    return [replace(p, path=p.path.absolute()) if isinstance(p.path, Path) else p for p in pieces]


def _cut(source: Source) -> Iterator[Source]:
    sizes, start, rows = _row_group_sizes(source), 0, 0
    for group, size in enumerate(sizes):
        if rows >= PIECE_ROWS:
            yield replace(source, row_groups=range(start, group))
            start, rows = group, 0
        rows += size
    yield replace(source, row_groups=range(start, len(sizes))) if start else source


def _row_group_sizes(source: Source) -> list[int]:
    """The rows in each row group. Empty unless the source is a large, intact Parquet file.

    Errors are ignored here, because the file's reader will report them.
    """
    if source.size_bytes > WHOLE_FILE_BYTES:
        with suppress(pa.ArrowException, OSError), source.path.open("rb") as file:
            footer = pq.read_metadata(file)
            return [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
    return []
