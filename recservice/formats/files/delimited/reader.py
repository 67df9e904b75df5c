"""Reads CSV, TSV and other delimited text into raw batches."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recservice.formats.files.batches import BadRow, RawBatch, as_mask
from recservice.formats.files.columns import ReadJob, choose_columns
from recservice.formats.files.delimited.cells import SPACES, Records, split_chunks
from recservice.formats.files.delimited.decimals import NumberColumn, with_points
from recservice.formats.files.delimited.dialects import SAMPLE_ROWS, choose_dialect
from recservice.formats.files.delimited.headers import TableStart, find_table_start
from recservice.formats.files.fields import ID_FIELDS, TIME_FIELDS, Layout
from recservice.formats.files.text import Chunk
from recservice.quoting import quote

# Ids that are valid, but more often an accident of the export: padded ids, 12.0, 1,234, and the
# markers of a missing value.
_ODD_ID = (
    r"^\s|\s$|^\d+[.,]0+$|^\d{1,3}([,. \x{a0}\x{202f}]\d{3})+$"
    r"|^(-+|\\N|NULL|null|None|NA|#?N/A|n/a|NaN|nan|-?inf)$"
)
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_ROUNDED_ID = r"^\d([.,]\d+)?[eE]\+\d\d$"


def read_delimited(job: ReadJob, first: Chunk, rest: Iterator[Chunk]) -> Iterator[RawBatch]:
    dialect = choose_dialect(job, first)
    start: TableStart | None = None
    positions: dict[str, int] = {}
    numbers: list[NumberColumn] = []
    for records in split_chunks(chain([first], rest), dialect):
        if start is None:
            if records.is_comment.all():
                yield RawBatch(pa.table({}), records.lines[:0], 0, records.bad_rows)
                continue
            start = find_table_start(job, records)
            positions = choose_columns(job, start.header, start.sample)
            read = job.layout.to_read(positions)
            numbers = [NumberColumn(f, read[f]) for f in ("weight", *TIME_FIELDS) if f in read]
            if dialect.delimiter == SPACES:
                _refuse_split_times(job, start, read)
        yield _to_batch(job, _data_rows(job, records, start), start, positions, numbers)


def _refuse_split_times(job: ReadJob, start: TableStart, positions: dict[str, int]) -> None:
    """Refuse a time that a space splits in two: its time of day would be silently dropped."""
    for field in positions.keys() & TIME_FIELDS if start.sample else ():
        following = start.sample[0][positions[field] + 1 :]
        if following and re.match(r"\d\d?:\d\d", following[0]):
            raise job.source.error(
                "a space separates the cells, and also the date from its time of day. "
                "Quote the times, or write them like 2026-01-31T09:30:00."
            )


def _data_rows(job: ReadJob, records: Records, start: TableStart) -> Records:
    """The records without the header, anything above it, comments, and repeats of the header."""
    records = records.keep(records.lines >= start.first_line)
    if records.is_comment.any():
        job.report.note('lines that start with "# " or "% " are comments')
        records = records.keep(~records.is_comment)
    if (alone := records.widths == 1).any():
        marked = alone & as_mask(pc.match_substring_regex(records.column(0), "^[#%]"))
        if marked.any():
            job.report.note('lines that start with "#" or "%" and have one cell are comments')
            records = records.keep(~marked)
    if start.header and len(start.header) > 1 and start.header[1].encode() in records.chunk.data:
        is_header = np.ones(len(records.lines), np.bool_)
        for position, name in enumerate(start.header):
            is_header &= as_mask(pc.equal(records.column(position), name))
            if not is_header.any():
                return records
        job.report.note("repeats of the header are ignored")
        records = records.keep(~is_header)
    return records


def _to_batch(
    job: ReadJob,
    records: Records,
    start: TableStart,
    positions: dict[str, int],
    numbers: list[NumberColumn],
) -> RawBatch:
    records = _reject_misshapen(job.layout, records, start, positions)
    ids = [field for field in job.layout.fields if field in ID_FIELDS and field in positions]
    for field in ids:
        records = _reject_rounded_ids(records, field, positions[field])
    for number in numbers:
        records = number.reject_ambiguous(records)
    cells = {
        field: records.column(position) for field, position in job.layout.to_read(positions).items()
    }

    for field in ids:
        _note_odd_ids(job, records, field, cells[field])
    for number in numbers:
        if number.has_decimal_comma:
            job.report.note(f"a comma in a {number.field} is its decimal point")
            cells[number.field] = with_points(cells[number.field])
    return RawBatch(pa.table(cells), records.lines, records.chunk.done, records.bad_rows)


def _note_odd_ids(job: ReadJob, records: Records, field: str, ids: pa.Array) -> None:
    """Add a note if an id looks accidental, or if the last row looks like a total.

    Only the first rows and the last are examined, since a hint is not worth a pass over every id.
    """
    odd = pc.match_substring_regex(ids[:SAMPLE_ROWS], _ODD_ID)
    if records.chunk.first_line == 1 and pc.any(odd).as_py():
        example = quote(ids[:SAMPLE_ROWS].filter(odd)[0])
        job.report.note(f"ids are kept exactly as written, such as the {field} {example}")
    if len(ids) and _TOTAL.fullmatch(last := ids[-1].as_py()):
        job.report.note(
            f"{quote(last)} on line {records.lines[-1]} is taken for an id; "
            "if the row is a sum, remove it"
        )


def _reject_misshapen(
    layout: Layout, records: Records, start: TableStart, positions: dict[str, int]
) -> Records:
    """Reject the rows that have too few or too many cells.

    A row may end before a column that is not needed, and may have extra cells that are empty.
    """
    width = max(start.width, max(positions.values()) + 1)
    needed = max(at for field, at in positions.items() if field not in layout.may_be_omitted) + 1
    misshapen = records.widths < needed
    if (records.widths > width).any():
        extras = pc.list_slice(records.cells, width)
        filled = as_mask(pc.match_substring_regex(extras.flatten(), rb"[^ ]"))
        misshapen[np.asarray(pc.list_parent_indices(extras))[filled]] = True

    def explain(line: int, count: int) -> BadRow:
        model = "the header has" if start.header else "the other rows have"
        problem = f"the row has {count} field{'s' * (count != 1)}, but {model} {width}"
        return BadRow(line, "too many fields" if count > width else "too few fields", problem)

    lines, counts = records.lines[misshapen].tolist(), records.widths[misshapen].tolist()
    return records.reject(misshapen, map(explain, lines, counts, strict=True))


def _reject_rounded_ids(records: Records, field: str, position: int) -> Records:
    if b"E+" not in records.chunk.data and b"e+" not in records.chunk.data:
        return records

    def explain(line: int, value: str) -> BadRow:
        problem = f"{field} {quote(value)} looks like an id that a spreadsheet has rounded"
        advice = "Export it again with the column formatted as text"
        return BadRow(line, "id rounded by a spreadsheet", problem, advice)

    ids = records.column(position)
    rounded = as_mask(pc.match_substring_regex(ids, _ROUNDED_ID))
    lines, values = records.lines[rounded].tolist(), ids.filter(rounded).to_pylist()
    return records.reject(rounded, map(explain, lines, values, strict=True))
