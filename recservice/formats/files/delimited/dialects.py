"""Detects a file's delimiter, and whether its cells are padded, from its first rows."""

from recservice.errors import InvalidInputError
from recservice.formats.files.columns import ReadJob, Row
from recservice.formats.files.delimited.cells import SPACES, Dialect, split_chunk
from recservice.formats.files.delimited.headers import MAX_TITLE_ROWS, has_known_names
from recservice.formats.files.text import Chunk
from recservice.quoting import quote

SAMPLE_ROWS = 200

_SAMPLE_BYTES = 2**17
_DELIMITERS = ("\t", ",", ";", "|", " ")
_NAMED = {"tab": "\t", r"\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


def choose_dialect(job: ReadJob, chunk: Chunk) -> Dialect:
    head = Chunk(chunk.data[: chunk.data.find(b"\n", _SAMPLE_BYTES) + 1 or None], 1, 0)
    given = job.options.delimiter
    delimiter = (_detect_delimiter(job, head) if given is None else _parse(given)).encode()
    if delimiter == SPACES:
        return Dialect(SPACES)
    padded = _is_padded(head, Dialect(delimiter))
    if padded:
        job.report.note("spaces around the cells are ignored")
    return Dialect(delimiter, padded)


def _is_padded(head: Chunk, dialect: Dialect) -> bool:
    """Whether every row has unquoted spaces around a cell. If not, spaces are part of the ids."""
    records = split_chunk(head, dialect)
    rows = records.keep(~records.is_comment & (records.widths > 1)).cells[:SAMPLE_ROWS].to_pylist()
    spaced = [any(cell != cell.strip(b" ") for cell in row) for row in rows]
    return any(spaced) and all(spaced[1:])  # The header need not be padded.


def _parse(given: str) -> str:
    delimiter = _NAMED.get(given.lower(), given)
    if not delimiter or any(char in '"\r\n' for char in delimiter):
        raise InvalidInputError(
            f"--delimiter {quote(given)} cannot separate cells. Give a character, tab or space."
        )
    return delimiter


def _sample(head: Chunk, dialect: Dialect) -> list[list[str]]:
    records = split_chunk(head, dialect)
    return records.keep(~records.is_comment).rows(SAMPLE_ROWS)


def _detect_delimiter(job: ReadJob, head: Chunk) -> str:
    """The delimiter that splits most rows. One that reveals a header of known names wins."""
    samples = {
        delimiter: _sample(head, Dialect(delimiter.encode(), padded=delimiter != " "))
        for delimiter in _DELIMITERS
    }
    split = {key: [row for row in rows if len(row) > 1] for key, rows in samples.items()}
    most = max(map(len, split.values()))
    if not most:
        return ","
    likely = [delimiter for delimiter in _DELIMITERS if 2 * len(split[delimiter]) >= most]
    for delimiter in likely:
        if any(has_known_names(job.layout, row) for row in split[delimiter][:MAX_TITLE_ROWS]):
            return delimiter

    # Spaces are common inside cells, so the space is chosen only if no other delimiter is left.
    most = max(len(split[delimiter]) for delimiter in _DELIMITERS if delimiter != " ")
    likely = [key for key in likely if key == " " or len(split[key]) >= 0.9 * most]
    clean = [key for key in likely if _ids_lack(split[key], set(likely) - {key})]
    candidates = [key for key in clean or likely if key != " "] or [" "]
    if len(candidates) > 1 and candidates[0] != "\t":
        raise job.source.error(
            f"either {quote(candidates[0])} or {quote(candidates[1])} could separate the cells. "
            "Say which with --delimiter."
        )
    return candidates[0]


def _ids_lack(rows: list[list[str]], others: set[str]) -> bool:
    """Whether the first two cells of most rows contain none of the `others` delimiters.

    In `ann;bob;0,5`, splitting at semicolons gives such clean ids, and splitting at commas does
    not.
    """

    def is_clean(row: Row) -> bool:
        return not others.intersection(row[0] + row[1])

    return 2 * sum(map(is_clean, rows)) > len(rows)
