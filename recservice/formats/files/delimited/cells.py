"""Splits delimited text into cells, a chunk at a time, with no Python per row.

Quoted fields are masked first: their quotes, delimiters and line ends are replaced by bytes that
UTF-8 never uses. The masked text can then be split at every delimiter and line end, and an unclosed
quote spoils only its own row.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recservice.formats.files import text
from recservice.formats.files.batches import BadRow, Lines, Mask, as_mask
from recservice.formats.files.text import UNREADABLE, Chunk, split_lines, unreadable_row

SPACES = b" "

# The mask bytes. The last one joins a chunk's quoted fields, so that one call translates them all.
_QUOTE, _DELIMITER, _LINE_END, _TAB, _FIELD_SEPARATOR = (
    bytes([byte]) for byte in range(0xFB, 0x100)
)
_COMMENT = rb"^[#%]+( |$)"  # A space must follow the mark, since `#tag` is an id.


@dataclass(frozen=True)
class Dialect:
    delimiter: bytes  # SPACES stands for any run of spaces and tabs.
    padded: bool = False  # Whether spaces around a cell are padding, to be removed.

    def mask(self, data: bytes, *, final: bool) -> tuple[bytes, int]:
        """The masked text, and the length of its complete records. Masking keeps every offset.

        Unless the text is `final`, a quoted field that is open at its end may close in the next
        chunk.
        """
        if b'"' not in data:
            return data, len(data)
        edge = rb"[ \t]" if self.delimiter == SPACES else re.escape(self.delimiter)
        padding = b" *" if self.padded else b""
        closing = rb'"(?=%b(?:%b|\n))' % (padding, edge) + (b"" if final else rb"|\Z")
        quoted = rb'(?m)(?:^|(?<=%b))(%b)"([^"]*+(?:""[^"]*+)*+)(?:%b)' % (edge, padding, closing)
        parts = re.split(quoted, data)
        if len(parts) > 1:
            inside = _QUOTE + (_QUOTE + _FIELD_SEPARATOR + _QUOTE).join(parts[2::3]) + _QUOTE
            table = bytes.maketrans(b"\t\n" + self.delimiter[:1], _TAB + _LINE_END + _DELIMITER)
            parts[2::3] = (
                inside.replace(b'""', _QUOTE + b'"').translate(table).split(_FIELD_SEPARATOR)
            )
        masked = b"".join(parts)
        return masked, masked.rfind(b"\n") + 1

    def unmask(self, cell: bytes) -> bytes:
        table = bytes.maketrans(_TAB + _LINE_END + _DELIMITER, b"\t\n" + self.delimiter[:1])
        return cell.translate(table, delete=_QUOTE)

    def unpad(self, masked: bytes) -> bytes:
        """Remove the spaces that only align the columns."""
        if self.delimiter == SPACES:
            masked = re.sub(rb"  +", b" ", masked.replace(b"\t", b" "))
            return masked.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")
        if not self.padded:
            return masked
        edge = b"(%b|\n)" % re.escape(self.delimiter)
        masked = re.sub(edge + b" +", rb"\1", masked)
        return re.sub(b"(?<! ) ++" + edge, rb"\1", masked).lstrip(b" ")


@dataclass(frozen=True)
class Records:
    """The rows of a chunk, split into cells. Empty rows are left out. Immutable."""

    chunk: Chunk
    dialect: Dialect
    cells: pa.Array  # A list of masked cells for each row.
    lines: Lines
    is_comment: Mask
    bad_rows: list[BadRow]  # These are not in `cells`.

    @property
    def widths(self) -> Lines:
        """The number of cells in each row."""
        return np.diff(np.asarray(self.cells.offsets))

    def keep(self, rows: Mask) -> Self:
        if rows.all():
            return self
        cells = self.cells.filter(rows)
        return replace(self, cells=cells, lines=self.lines[rows], is_comment=self.is_comment[rows])

    def reject(self, rows: Mask, reasons: Iterable[BadRow]) -> Self:
        return replace(self.keep(~rows), bad_rows=[*self.bad_rows, *reasons])

    def column(self, position: int) -> pa.Array:
        """Each row's cell as text, or null where the row is too short."""
        starts = np.asarray(self.cells.offsets)[:-1]
        cells = self.cells.values.take(pa.array(starts + position, mask=self.widths <= position))
        if b'"' in self.chunk.data:
            for mask in (_QUOTE, _DELIMITER, _LINE_END, _TAB):
                cells = pc.replace_substring(cells, mask, self.dialect.unmask(mask))
        return cells.cast(pa.large_string())

    def rows(self, limit: int) -> list[list[str]]:
        rows = self.cells[:limit].to_pylist()
        return [[self.dialect.unmask(cell).decode() for cell in row] for row in rows]


def split_chunks(chunks: Iterable[Chunk], dialect: Dialect) -> Iterator[Records]:
    """Split each chunk. A record with an open quote at a chunk's end moves to the next chunk."""
    waiting: Chunk | None = None
    for chunk in chunks:
        if waiting:
            chunk = Chunk(waiting.data + chunk.data, waiting.first_line, chunk.done)
        masked, whole = dialect.mask(chunk.data, final=False)
        if len(chunk.data) - whole > text.MAX_ROW_BYTES:  # That quote will never close.
            masked, whole = dialect.mask(chunk.data, final=True)
        yield _split(chunk, masked[:whole], dialect)
        waiting = None
        if rest := chunk.data[whole:]:
            waiting = Chunk(rest, chunk.first_line + chunk.data.count(b"\n", 0, whole), chunk.done)
    if waiting:
        yield split_chunk(waiting, dialect)


def split_chunk(chunk: Chunk, dialect: Dialect) -> Records:
    """Split a chunk as if the file ended with it."""
    masked, _ = dialect.mask(chunk.data, final=True)
    return _split(chunk, masked, dialect)


def _split(chunk: Chunk, masked: bytes, dialect: Dialect) -> Records:
    rows, lines = split_lines(dialect.unpad(masked), chunk.first_line)
    if _LINE_END in masked:
        lines[1:] += np.cumsum(np.asarray(pc.count_substring(rows, _LINE_END)))[:-1]

    def matching(pattern: bytes, *telltales: bytes) -> Mask:
        """The rows that match the pattern, which none can unless a telltale is in the chunk.

        Searching the chunk for a byte is far cheaper than matching each of its rows.
        """
        if any(telltale in masked for telltale in telltales):
            return as_mask(pc.match_substring_regex(rows, pattern))
        return np.zeros(len(rows), np.bool_)

    delimiter = b"".join(rb"\x%02x" % byte for byte in dialect.delimiter)
    comment = matching(_COMMENT, b"#", b"%")
    unreadable = matching(rb"\x00", UNREADABLE) & ~comment
    unclosed = matching(rb'(^|%b)"' % delimiter, b'"') & ~comment & ~unreadable
    empty = as_mask(pc.match_substring_regex(rows, rb"^(%b|[ \t%b])*$" % (delimiter, _QUOTE)))

    bad_rows = [unreadable_row(line) for line in lines[unreadable].tolist()]
    problem = "a quote opens a field and is not closed at its end"
    bad_rows += [BadRow(line, "unclosed quote", problem) for line in lines[unclosed].tolist()]
    cells = pc.split_pattern(rows, dialect.delimiter)
    return Records(chunk, dialect, cells, lines, comment, bad_rows).keep(
        ~(empty | unreadable | unclosed)
    )
