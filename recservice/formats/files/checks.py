"""Converts and validates raw batches in SQL. A bad row is an error, or is skipped and counted."""

import heapq
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from recservice.errors import InvalidInputError
from recservice.formats.files.batches import BadRow, RawBatch, as_mask
from recservice.formats.files.columns import ReadJob
from recservice.formats.files.database import Database
from recservice.formats.files.options import MAX_SHOWN, ReadReport
from recservice.formats.files.sources import input_name
from recservice.formats.files.values import Value
from recservice.graphs.snapshot.url import Url
from recservice.quoting import quote


def check(job: ReadJob, database: Database, batch: RawBatch, values: Sequence[Value]) -> pa.Table:
    """The batch's good rows, with a column for each of `values`."""
    if not batch.cells.num_rows:
        _reject(job, batch, batch.bad_rows)
        return pa.table({})

    rules = [(value.field, rule) for value in values for rule in value.rules]
    table = database.query(_to_sql(values, batch.cells.column_names), batch.cells)
    broken, culprits = table["broken_rule"], table["culprit"]
    table = table.drop_columns(["broken_rule", "culprit"])
    bad_rows = list(batch.bad_rows)
    if broken.null_count < len(broken):
        is_bad = as_mask(broken.is_valid())
        table = table.filter(~is_bad)
        for line, number, culprit, cells in zip(
            batch.lines[is_bad].tolist(),
            broken.drop_null().to_pylist(),
            culprits.filter(is_bad).to_pylist(),
            batch.cells.filter(is_bad).to_pylist(),
            strict=True,
        ):
            field, rule = rules[number]
            problem = rule.problem.format(quote(culprit if rule.culprit else cells.get(field)))
            bad_rows.append(BadRow(line, rule.cause, problem, rule.advice, rule.can_skip))
    _reject(job, batch, bad_rows)
    job.report.rows += table.num_rows
    return table


def has_type(batch: RawBatch, field: str, *types: pa.DataType) -> bool:
    return field in batch.cells.column_names and batch.cells[field].type in types


def no_rows_error(path: Path | Url, noun: str, report: ReadReport) -> InvalidInputError:
    if report.first_skipped:
        reason = f"Every row is bad. The first: {report.first_skipped[0]}"
    else:
        reason = "It is empty, or has no rows below its header."
    return InvalidInputError(f"{input_name(path)}: there are no {noun} in it. {reason}")


def _to_sql(values: Sequence[Value], present: Sequence[str]) -> str:
    """A query for each value, for the index of a row's first broken rule, and for its culprit."""
    cells = [
        f'"{field}" AS raw_{field}' if field in present else f"NULL::VARCHAR AS raw_{field}"
        for field in (value.field for value in values)
    ]
    rules = [rule for value in values for rule in value.rules]
    cases = [f"WHEN {rule.broken_when} THEN {number}" for number, rule in enumerate(rules)]
    culprits = [f"WHEN {n} THEN {rule.culprit}" for n, rule in enumerate(rules) if rule.culprit]
    culprit = f"CASE broken_rule {' '.join(culprits)} END" if culprits else "NULL"
    return f"""
        SELECT {", ".join(value.name for value in values)}, broken_rule, {culprit} AS culprit
        FROM (
            SELECT *, CASE {" ".join(cases)} END::TINYINT AS broken_rule
            FROM (
                SELECT *, {", ".join(f"{value.sql} AS {value.name}" for value in values)}
                FROM (SELECT {", ".join(cells)} FROM batch)
            )
        )
    """


def _reject(job: ReadJob, batch: RawBatch, bad_rows: list[BadRow]) -> None:
    """Raise for the first bad row that may not be skipped, or else add them all to the report."""

    def describe(row: BadRow) -> str:
        return f"{job.source.name}, {batch.position} {row.line}: {row.problem}."

    report, skipping = job.report, job.options.skip_bad_rows
    if fatal := min((row for row in bad_rows if not (skipping and row.can_skip)), default=None):
        otherwise = ", or pass --skip-bad-rows" if fatal.can_skip else ""
        raise InvalidInputError(f"{describe(fatal)} {fatal.advice}{otherwise}.")
    shown = heapq.nsmallest(MAX_SHOWN - len(report.first_skipped), bad_rows)
    report.first_skipped += map(describe, shown)
    report.skipped.update(row.cause for row in bad_rows)
