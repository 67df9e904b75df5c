"""Decimal commas in delimited text, and the numbers that they make ambiguous."""

import pyarrow as pa
import pyarrow.compute as pc

from recservice.formats.files.batches import BadRow, Mask, as_mask
from recservice.formats.files.delimited.cells import Records
from recservice.quoting import quote

_DECIMAL_COMMA = r"^(\s*[+-]?\d*),(\d+(?:[eE][+-]?\d+)?\s*)$"
_THOUSANDS = r"^\s*[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}\s*$"


class NumberColumn:
    """Remembers, from chunk to chunk, whether a column has shown a decimal comma."""

    def __init__(self, field: str, position: int) -> None:
        self.field = field
        self.has_decimal_comma = False
        self._position = position

    def reject_ambiguous(self, records: Records) -> Records:
        """Reject the rows in which a mark could be a decimal mark or a thousands separator.

        `1,234` is ambiguous until the column has shown a clear decimal comma, such as `1,5`. From
        then on, `1.234` is the ambiguous form.
        """
        may_hold_comma = b'"' if records.dialect.delimiter == b"," else b","
        if not self.has_decimal_comma and may_hold_comma not in records.chunk.data:
            return records
        cells = records.column(self._position)
        commas = _matching(cells, _DECIMAL_COMMA)
        doubtful = _matching(cells, _THOUSANDS.format(mark=","))
        # Spreadsheets separate cells with semicolons in the locales that have a decimal comma.
        is_comma_locale = records.dialect.delimiter == b";" and not _matching(cells, r"\.").any()
        if (commas & ~doubtful).any() or (is_comma_locale and commas.any()):
            self.has_decimal_comma = True
        if self.has_decimal_comma:
            doubtful = _matching(cells, _THOUSANDS.format(mark="."))
        lines, values = records.lines[doubtful].tolist(), cells.filter(doubtful).to_pylist()
        return records.reject(doubtful, map(self._explain, lines, values, strict=True))

    def _explain(self, line: int, value: str) -> BadRow:
        problem = f"{self.field} {quote(value)} may have a decimal mark or a thousands separator"
        advice = "Write the column with decimal points and without thousands separators"
        return BadRow(line, "ambiguous number", problem, advice)


def with_points(cells: pa.Array) -> pa.Array:
    """The cells with each decimal comma replaced by a point."""
    return pc.replace_substring_regex(cells, _DECIMAL_COMMA, r"\1.\2")


def _matching(cells: pa.Array, pattern: str) -> Mask:
    return as_mask(pc.match_substring_regex(cells, pattern))
