"""Cutting an input into pieces that other machines can read, each by itself."""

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
WHOLE_FILE_BYTES = 2**25  # Smaller files are not even opened here, since there may be very many.


def find_pieces(path: Path | Url) -> list[Source]:
    """In order. Text is never cut, since where a row starts depends on all that is before it."""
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
    """Empty unless it is a large, sound Parquet file. What is wrong, its reader will say."""
    if source.size_bytes > WHOLE_FILE_BYTES:
        with suppress(pa.ArrowException, OSError), source.path.open("rb") as file:
            footer = pq.read_metadata(file)
            return [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
    return []
