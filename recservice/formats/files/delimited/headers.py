"""Detects the header of delimited text, and the titles and comments above it."""

import re
from dataclasses import dataclass

from recservice.formats.files.columns import ReadJob, Row, is_number_or_date, typical_row
from recservice.formats.files.delimited.cells import SPACES, Dialect, Records
from recservice.formats.files.fields import Layout
from recservice.quoting import quote_all

MAX_TITLE_ROWS = 10

_SAMPLE_ROWS = 1000
_ID_NAME = re.compile(r"([_ ](id|Id|ID)|[a-z]I[dD])$")
_COMMENT_MARKS = ("#", "%")
_DASHES = re.compile(r"[-+ ]*")  # SQL shells underline the header.


@dataclass(frozen=True)
class TableStart:
    """What the first rows of a file show about its table."""

    header: Row | None
    first_line: int  # The line on which the data starts.
    sample: list[Row]  # The first rows of data.
    width: int


def has_known_names(layout: Layout, row: Row) -> bool:
    """Whether the row looks like a header of known column names.

    One known name could be somebody's id. So the row needs two, or one with only names like
    `other_id` beside it.
    """
    matched = layout.match(row).values()
    if not matched or any(map(is_number_or_date, row)):
        return False
    others = [cell for at, cell in enumerate(row) if at not in matched]
    return len(matched) > 1 or (bool(others) and all(map(_ID_NAME.search, others)))


def find_table_start(job: ReadJob, records: Records) -> TableStart:
    """Find the header and the start of the data. `records` needs a row that is no comment."""
    body = records.keep(~records.is_comment)
    rows, lines = body.rows(_SAMPLE_ROWS), body.lines[:_SAMPLE_ROWS].tolist()
    width = len(typical_row(rows))

    # Above the table, `#text` is a comment too, unless it has the shape of a row.
    while len(rows) > 1 and rows[0][0].startswith(_COMMENT_MARKS) and len(rows[0]) != width:
        job.report.note(f"{quote_all(rows[0])} is taken for a comment")
        del rows[0], lines[0]

    at = _find_header(job, records.dialect, rows, lines)
    if at is None:
        header = _commented_header(job, records, lines[0], width)
        if header is None and job.options.header is None:
            _warn_if_possible_header(job, rows, lines[0])
        return TableStart(header, lines[0], list(rows), width)
    if at:
        job.report.note(f"the title above the header on line {lines[at]} is ignored")
    header = rows[at]
    if rows[at + 1 :] and all(map(_DASHES.fullmatch, rows[at + 1])):
        at += 1
        job.report.note(f"the dashes under the header, on line {lines[at]}, are ignored")
    return TableStart(header, lines[at] + 1, list(rows[at + 1 :]), len(header))


def _find_header(
    job: ReadJob, dialect: Dialect, rows: list[list[str]], lines: list[int]
) -> int | None:
    """The header's index in `rows`, or None if there is no header."""
    if job.options.header is False:
        return None
    layout = job.layout
    named = [at for at, row in enumerate(rows[:MAX_TITLE_ROWS]) if has_known_names(layout, row)]
    if dialect.delimiter == SPACES:
        # Try the best match first, since a title such as "Follows from March" also splits into
        # known names.
        named.sort(key=lambda at: (-len(layout.match(rows[at])), len(rows[at])))
    for at in named:
        row, below = rows[at], rows[at + 1 :]
        if all(_is_title(above, row) or _looks_like_header(above, below) for above in rows[:at]):
            return at
        if set(layout.ids) <= layout.match(row).keys():
            if job.options.header:
                return at
            raise job.source.error(
                "this looks like a header, but there are rows above it. "
                "Pass --header if they are a title, or --no-header if all are data.",
                lines[at],
            )

    at = next((at for at, row in enumerate(rows[:MAX_TITLE_ROWS]) if _filled(row) > 1), 0)
    # The columns of the catalog are never found by position, so without --columns it has a header.
    if job.options.header or (layout.is_catalog and job.options.columns is None):
        return at
    if _looks_like_header(rows[at], rows[at + 1 :]):
        job.report.note(
            f"{quote_all(rows[at])} is taken for a header; if it is data, pass --no-header"
        )
        return at
    return None


def _commented_header(job: ReadJob, records: Records, line: int, width: int) -> Row | None:
    """The header, if it is written as the last comment above the data: `# source target`."""
    comments = records.keep(records.is_comment & (records.lines < line)).rows(_SAMPLE_ROWS)
    if not comments or job.options.header is False:
        return None
    first, *rest = comments[-1]
    row = [name, *rest] if (name := first.lstrip("#% ")) else rest
    matched = job.layout.match(row)
    return row if len(row) == width and all(id_ in matched for id_ in job.layout.ids) else None


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_title(row: Row, header: Row) -> bool:
    is_prose = " " in row[0].strip() or row[0].startswith(_COMMENT_MARKS) or row[0].endswith(":")
    return is_prose or _filled(row) < 2 or len(row) != len(header)


def _warn_if_possible_header(job: ReadJob, rows: list[list[str]], line: int) -> None:
    """Raise an error, or add a note, if the first row might be a header after all.

    Where the ids are words, a header of unknown names cannot be told from a row of data.
    """
    first = rows[0]
    if not _could_be_header(first, rows[1:]):
        return
    layout = job.layout
    if (len(first) > 1 or layout.is_catalog) and layout.names_for(layout.ids[0], first[:1]):
        raise job.source.error(
            f"{quote_all(first)} could be a header or a row of data. "
            "Say which with --header or --no-header.",
            line,
        )
    job.report.note("the first row is taken for data; if it is a header, pass --header")


def _could_be_header(first: Row, below: list[list[str]]) -> bool:
    seen_below = {cell for row in below for cell in row if cell}
    return not any(is_number_or_date(cell) or cell in seen_below for cell in first)


def _looks_like_header(first: Row, below: list[list[str]]) -> bool:
    """Whether a row of unknown names has names like `fan_id`, or text above numbers."""
    if not _could_be_header(first, below):
        return False
    if len(first) > 1 and all(map(_ID_NAME.search, first[:2])):
        return True
    for at, name in enumerate(first):
        cells = [row[at] for row in below if at < len(row) and row[at].strip()]
        if name.strip() and cells and all(map(is_number_or_date, cells)):
            return True
    return False
