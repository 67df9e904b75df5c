"""Decodes a file of any encoding into chunks of whole lines: UTF-8, each ending in a line feed."""

import codecs
import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recservice.errors import InvalidInputError
from recservice.formats.files.batches import BadRow, Lines
from recservice.formats.files.sources import Source, Stream
from recservice.quoting import quote

CHUNK_CHARACTERS = 4 * 2**20
MAX_ROW_BYTES = 16 * 2**20

# Bytes that cannot be decoded become NUL, which valid text never holds. So only the row that has
# them is bad, and not the whole file.
UNREADABLE = b"\0"
_MARK_UNREADABLE = "recservice.mark_unreadable"
codecs.register_error(_MARK_UNREADABLE, lambda error: ("\0", error.end))

_BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Chunk:
    data: bytes
    first_line: int
    done: float  # The fraction of the file that has been read.


def read_chunks(source: Source, stream: Stream, encoding: str | None) -> Iterator[Chunk]:
    encoding = _choose_encoding(stream.head(1024), encoding)
    line = 1
    with io.TextIOWrapper(stream.content, encoding, _MARK_UNREADABLE) as reader:  # type: ignore[type-var]
        while text := _read_lines(source, reader, line):
            # Files that were concatenated may have a byte-order mark at the start of each.
            text = text.removeprefix("\ufeff").replace("\n\ufeff", "\n")
            data = text.encode(errors=_MARK_UNREADABLE)
            yield Chunk(data, line, stream.done())
            line += data.count(b"\n")


def split_lines(data: bytes, first_line: int) -> tuple[pa.Array, Lines]:
    """A chunk's lines, as binary and without their line feeds, and their line numbers."""
    lines = pc.split_pattern(pa.array([data], pa.large_binary()), b"\n").flatten()[:-1]
    return lines, np.arange(first_line, first_line + len(lines))


def unreadable_row(line: int) -> BadRow:
    return BadRow(
        line,
        "bad encoding",
        "the row has bytes that are not text in UTF-8, or in the encoding marked or given",
        "Save the file as UTF-8, name its encoding (such as --encoding cp1252)",
    )


def _read_lines(source: Source, reader: io.TextIOBase, line: int) -> str:
    try:
        text = reader.read(CHUNK_CHARACTERS)
        rest = reader.readline(MAX_ROW_BYTES)
    except UnicodeError as error:  # A codec that rejects the stream as a whole.
        raise source.error(f"cannot be decoded: {error}. Check --encoding.") from None
    if len(rest) == MAX_ROW_BYTES:
        problem = f"the line is longer than {MAX_ROW_BYTES >> 20} MB. Write one row to a line."
        raise source.error(problem, line + text.count("\n"))
    text += rest
    # DOS tools end a file with Ctrl-Z.
    return text if not text or text.endswith("\n") else text.removesuffix("\x1a") + "\n"


def _choose_encoding(head: bytes, given: str | None) -> str:
    if given is not None:
        try:
            "".encode(given)
        except LookupError, ValueError:
            raise InvalidInputError(
                f"--encoding {quote(given)} is not known. Try utf-8, utf-16, cp1252 or latin-1."
            ) from None
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a NUL in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    is_utf16 = abs(even - odd) > len(head) / 4
    if is_utf16 and (given is None or codecs.lookup(given).name == "utf-16"):
        return "utf-16-le" if odd > even else "utf-16-be"
    return given or "utf-8"
