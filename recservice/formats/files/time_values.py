"""The SQL that converts dates and epoch numbers to milliseconds, never through floating point."""

from collections import Counter

import duckdb

from recservice.errors import InvalidInputError
from recservice.formats.files.batches import RawBatch
from recservice.formats.files.columns import ReadJob
from recservice.formats.files.database import Database, literal
from recservice.formats.files.options import ReadOptions
from recservice.formats.files.values import NUMBER, Rule, Value, trimmed
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS
from recservice.quoting import printable, quote
from recservice.times import MIN_EPOCH_MS, MIN_EPOCH_NS, MIN_EPOCH_US

_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_UNIT_BELOW = {"s": MIN_EPOCH_MS, "ms": MIN_EPOCH_US, "us": MIN_EPOCH_NS}
_PER_MS = {"ms": 1, "us": 1000, "ns": 1_000_000}

# DuckDB's cast also accepts "01-02-03", "epoch" and zones like "CST". So only text that matches
# this pattern is cast.
_ISO = (
    r"\d{4}[-/]\d\d?[-/]\d\d?"
    r"([T ]\d\d?:\d\d(:\d\d(\.\d+)?)?(Z| UTC|[+-]([01]\d|2[0-3])(:?[0-5]\d)?)?)?"
)
# Replacements that turn variants of ISO 8601, in upper case, into `_ISO`. They apply in order.
_TO_ISO = {
    r"^(\d{4})(\d\d)(\d\d)T": r"\1-\2-\3T",
    r"(\dT\d\d)(\d\d)": r"\1:\2",
    r"(\dT\d\d:\d\d)(\d\d)": r"\1:\2",
    r"(\dT\d\d)($|[Z+-])": r"\1:00\2",
    r"(Z|[+-]\d\d:\d\d)\[.+\]$": r"\1",  # Java adds the zone's name to its offset.
    r"(:\d\d),(\d)": r"\1.\2",
    r" ?(UTC|GMT|Z)$": "Z",
    r" (?:UTC|GMT)?([+-]\d\d(:?\d\d)?)Z?$": r"\1",
}
_NAMED_MONTH_FORMATS = [
    "%a, %d %b %Y %H:%M:%S %z",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%a %b %d %H:%M:%S %z %Y",
]
_DAY_OR_MONTH_FIRST = r"^\d\d?[-/.]\d\d?[-/.]\d\d"

# If all of a file's numbers look like one of these, they are probably not epoch times.
_COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{6})?"
_SPREADSHEET_DAYS = "40179 AND 47848"  # The years 2010 to 2030, in days since 1900.


def check_time_options(options: ReadOptions, database: Database) -> None:
    if options.time_unit is not None and options.time_unit not in _UNIT_NAMES:
        raise InvalidInputError(f"--time-unit {quote(options.time_unit)} is not s, ms, us or ns.")
    if options.date_format is not None:
        try:
            trial = f"SELECT try_strptime('', {literal(options.date_format)})"
            database.connection.execute(trial).fetchall()
        except duckdb.Error as error:
            reason = printable(str(error).splitlines()[0].rpartition(": ")[2])
            raise InvalidInputError(
                f"--date-format {quote(options.date_format)} cannot be used: {reason}. "
                "Write it like '%d/%m/%Y %H:%M'."
            ) from None


class EpochUnitDetector:
    """Infers the unit of one field's epoch numbers from the size of their median.

    It only counts the numbers below each unit's bound, so it takes constant memory.
    """

    def __init__(self, database: Database, field: str) -> None:
        self._database, self._field = database, field
        self._counts: Counter[str] = Counter()

    def add(self, batch: RawBatch) -> None:
        if self._field not in batch.cells.column_names:
            return
        below = [f"count_if(size < {limit}) AS {unit}" for unit, limit in _UNIT_BELOW.items()]
        counts = self._database.query(
            f"""
            SELECT count(*) AS numbers, {", ".join(below)},
                count_if(size BETWEEN {_SPREADSHEET_DAYS}) AS spreadsheet_days,
                count_if(regexp_full_match("time"::VARCHAR, '{_COMPACT_DATE}')) AS compact_dates
            FROM (SELECT "time", abs(try_cast("time" AS DOUBLE)) AS size FROM batch)
            WHERE isfinite(size)
            """,
            batch.cells.select([self._field]).rename_columns(["time"]),
        )
        self._counts.update({key: int(n or 0) for key, n in counts.to_pylist()[0].items()})

    def unit(self, job: ReadJob) -> str:
        """The unit of the numbers added so far. Raises InvalidInputError if they may be dates."""
        numbers = self._counts["numbers"]
        if not numbers:
            return "s"
        times = "times" if self._field == "time" else "times of creation"
        if self._counts["compact_dates"] == numbers:
            raise job.source.error(
                f"the {times} could be dates like 20260131, or epoch numbers. Pass --date-format "
                "%Y%m%d (or %Y%m%d%H%M%S) for dates, or --time-unit for numbers."
            )
        if self._counts["spreadsheet_days"] == numbers:
            raise job.source.error(
                f"the {times} could be a spreadsheet's day numbers. Export them as ISO 8601 "
                "dates, or pass --time-unit if they are epoch numbers."
            )
        unit = next((unit for unit in _UNIT_BELOW if 2 * self._counts[unit] > numbers), "ns")
        job.report.note(f"{times} are epoch {_UNIT_NAMES[unit]}")
        return unit


def time_value(
    field: str, unit: str, date_format: str | None, latest_ms: int | None, *, is_integer: bool
) -> Value:
    cell, raw, name = trimmed(field), f"raw_{field}", f"{field}_ms"
    sql = _from_integer(raw, unit) if is_integer else _from_text(raw, cell, unit, date_format)
    unread = f"{name} IS NULL AND {cell} IS NOT NULL"
    outside = f"{name} NOT BETWEEN {MIN_TIME_MS} AND {MAX_TIME_MS}"
    check_unit = "Fix the row, check --time-unit"
    rules = []
    if date_format is not None:
        shown = quote(date_format).replace("{", "{{").replace("}", "}}")
        rules.append(Rule(unread, "bad time", f"{field} {{}} does not fit --date-format {shown}"))
    rules += [
        Rule(
            f"{outside} OR ({unread} AND regexp_full_match({cell}, '{NUMBER}'))",
            "time out of range",
            f"{field} {{}} is outside the years 1 to 9999",
            check_unit,
        ),
        Rule(
            f"{unread} AND regexp_matches({cell}, '{_DAY_OR_MONTH_FIRST}')",
            "ambiguous date",
            f"{field} {{}} is in a form that may put the day or the month first",
            "Give the form (such as --date-format '%d/%m/%Y %H:%M')",
        ),
        Rule(
            unread,
            "bad time",
            f"{field} {{}} is not an ISO 8601 time or an epoch number",
            "Fix the row, give its form with --date-format",
        ),
    ]
    if latest_ms is not None:
        problem = f"{field} {{}} lies in the future"
        rules.append(Rule(f"{name} > {latest_ms:d}", "time in the future", problem, check_unit))
    return Value(field, name, sql, rules)


def _from_text(raw: str, cell: str, unit: str, date_format: str | None) -> str:
    """SQL that tries each form of time in turn, the common and cheap forms first."""
    if date_format is not None:
        given = _from_format(cell, literal(date_format))
        return f"coalesce({given}, {_from_iso(cell)})"
    tidied = f"upper({cell})"
    for pattern, replacement in _TO_ISO.items():
        tidied = f"regexp_replace({tidied}, '{pattern}', '{replacement}')"
    with_names = _from_format(cell, str(_NAMED_MONTH_FORMATS))
    return rf"""CASE
        WHEN {raw} IS NULL THEN NULL
        WHEN regexp_full_match({raw}::VARCHAR, '-?\d{{1,18}}')
            THEN {_from_integer(f"try_cast({raw} AS BIGINT)", unit)}
        WHEN regexp_full_match({cell}, '{NUMBER}') THEN {_from_decimal(cell, unit)}
        ELSE coalesce({_from_iso(f"{raw}::VARCHAR")}, {_from_iso(tidied)}, {with_names})
    END"""


def _from_iso(text: str) -> str:
    moment = _from_timestamp(f"try_cast({text} AS TIMESTAMPTZ)")
    return f"CASE WHEN regexp_full_match({text}, '{_ISO}') THEN {moment} END"


def _from_format(text: str, formats: str) -> str:
    """SQL for strptime. It demands a digit, since DuckDB reads "epoch" under any format."""
    moment = _from_timestamp(f"try_strptime({text}, {formats})")
    return rf"CASE WHEN regexp_matches({text}, '\d') THEN {moment} END"


def _from_timestamp(moment: str) -> str:
    return f"floor_divide(epoch_us({moment}), 1000)"


def _from_integer(number: str, unit: str) -> str:
    if unit == "s":
        return f"CASE WHEN {number} BETWEEN -1e15 AND 1e15 THEN {number} * 1000 END"
    return f"floor_divide({number}, {_PER_MS[unit]})"


def _from_decimal(text: str, unit: str) -> str:
    if unit == "s":
        return f"floor(try_cast({text} AS DECIMAL(32, 18)) * 1000)::BIGINT"
    whole = f"floor(try_cast({text} AS DECIMAL(38, 17)))::HUGEINT"
    return f"try_cast(floor_divide({whole}, {_PER_MS[unit]}) AS BIGINT)"
