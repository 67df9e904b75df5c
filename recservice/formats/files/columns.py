"""Decides which column holds which field: from --columns, from the header, or by position."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from recservice.errors import InvalidInputError
from recservice.formats.files.fields import EVENTS, Layout, normalized_name
from recservice.formats.files.options import ReadOptions, ReadReport
from recservice.formats.files.restrictions import may_restrict
from recservice.formats.files.sources import Source
from recservice.formats.files.values import FALSE_WORDS, NUMBER, TRUE_WORDS
from recservice.quoting import quote, quote_all

Row = Sequence[str]

_SKIP = "_"
_FOLLOWED = "(followee|followed|influencer)(id)?"
_EPOCH_TIMES_FROM = 1e8  # The year 1973, in seconds. Few weights are so large.


@dataclass(frozen=True)
class ReadJob:
    """One file that is being read, with all that the reader of a format needs to know."""

    source: Source
    layout: Layout
    options: ReadOptions
    report: ReadReport


def given_columns(layout: Layout, columns: Sequence[str]) -> dict[str, int]:
    """The position of each field that --columns names."""
    positions: dict[str, int] = {}
    for position, name in enumerate(column.strip().lower() for column in columns):
        if name in positions:
            raise InvalidInputError(f"--columns names {name} twice. Use _ to skip a column.")
        if name in layout.fields:
            positions[name] = position
        elif name != _SKIP:
            raise InvalidInputError(
                f"--columns names {quote(name)}, but {layout.noun} have only "
                f"{', '.join(layout.fields)}. Use _ to skip a column."
            )
    if missing := [field for field in layout.ids if field not in positions]:
        raise InvalidInputError(f"--columns must name the {' and the '.join(missing)}.")
    return positions


def choose_columns(job: ReadJob, header: Row | None, sample: Sequence[Row]) -> dict[str, int]:
    """The position of each field that the file has. `sample` is the first rows of data."""
    layout, first = job.layout, header or typical_row(sample)
    if job.options.columns is not None:
        positions = given_columns(layout, job.options.columns)
        if (needed := max(positions.values()) + 1) > max(map(len, [first, *sample])):
            raise job.source.error(
                f"--columns names {needed} columns, but the file has {len(first)}: "
                f"{quote_all(first)}. Check --columns and --delimiter."
            )
        left_out = [name for at, name in enumerate(header or []) if at not in positions.values()]
        for name in layout.names_for("retract", left_out):
            job.report.note(f"--columns leaves out {quote(name)}, so it retracts nothing")
        check_catalog_columns(job, header or [], {at: field for field, at in positions.items()})
        return positions
    if layout.is_catalog:
        return _catalog_columns(job, header or [], first)

    # When events are read, a header of follows may have been taken for a row of data.
    names = header or sample[0]
    is_followed = (re.fullmatch(_FOLLOWED, normalized_name(name)) for name in names)
    if layout is EVENTS and "item" not in layout.match(names) and any(is_followed):
        raise job.source.error(
            f"{quote_all(names)} looks like follows. Pass --context NAME to publish follows, or "
            "--columns user,item to publish them as events."
        )
    positions = _by_name(job, header or []) or _by_position(layout, first, sample)
    if not all(field in positions for field in layout.ids):
        example = ",".join(layout.fields[: min(max(len(first), 2), 4)])
        raise job.source.error(
            f"cannot tell which column is which in {quote_all(first)}. Name them from the left, "
            f"like --columns {example} (_ skips one)."
        )
    _note_columns(job, layout.to_read(positions), header or [])
    return positions


def _catalog_columns(job: ReadJob, header: Row, first: Row) -> dict[str, int]:
    """The positions by name alone, since the values of a record's fields look too much alike."""
    positions = job.layout.match(header)
    if "id" not in positions:
        example = ",".join(job.layout.fields[: len(first)])
        raise job.source.error(
            f"cannot tell which column is the id in {quote_all(first)}. Name the columns from the "
            f"left, like --columns {example} (_ skips one)."
        )
    check_catalog_columns(job, header, {at: field for field, at in positions.items()})
    _note_columns(job, positions, header)
    return positions


def check_catalog_columns(job: ReadJob, names: Row, fields: Mapping[int, str]) -> None:
    """Refuse a file of the catalog whose columns leave doubt about what its records restrict.

    `fields` has the field of each column that is read, by its position among the `names`. With
    --columns the user has settled the doubt, so the report only warns of what is left out.
    """
    layout = job.layout
    if not layout.is_catalog:
        return
    ignored = (name for at, name in enumerate(names) if at not in fields)
    doubtful = [name for name in ignored if may_restrict(name, layout, fields.values())]
    if job.options.columns is not None:
        for name in doubtful:
            job.report.warn(f"--columns leaves out {quote(name)}, so it restricts nothing")
        return

    for field in layout.fields:
        if len(rivals := layout.names_for(field, names)) > 1:
            raise job.source.error(
                f"either {quote(rivals[0])} or {quote(rivals[1])} could be the field {field}. "
                "Choose one with --columns."
            )
    if doubtful:
        as_found = ",".join(fields.get(at, _SKIP) for at in range(len(names)))
        choices = [f for f in ("author", "audience", "hidden", "unlisted") if f in layout.fields]
        raise job.source.error(
            f"{quote_all(doubtful)} may decide who can see the {layout.noun}, but would be "
            f"ignored. Pass --columns {as_found} to confirm that, or replace a _ with "
            f"{', '.join(choices[:-1])} or {choices[-1]} to read its column."
        )


def _note_columns(job: ReadJob, positions: dict[str, int], header: Row) -> None:
    def describe(field: str) -> str:
        name = header[positions[field]] if header else field
        return field if normalized_name(name) == field else f"{field} ({quote(name)})"

    used = sorted(positions, key=positions.__getitem__)
    job.report.note(f"columns: {', '.join(map(describe, used))}")
    if ignored := [name for at, name in enumerate(header) if name and at not in positions.values()]:
        job.report.note(f"ignored columns: {quote_all(ignored)}")


def typical_row(rows: Sequence[Row]) -> Row:
    """The first row of the most common width. Rows of one cell, such as titles, rank last."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(rows, key=lambda row: widths[len(row)])


def is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER, cell.strip().replace(",", ".")) is not None


def is_number_or_date(cell: str) -> bool:
    return is_number(cell) or re.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?!\d)", cell) is not None


def _by_name(job: ReadJob, header: Row) -> dict[str, int]:
    """The positions of the fields that the header names."""
    positions = job.layout.match(header)
    normalized_names = [normalized_name(name) for name in header]
    for position in job.layout.to_read(positions).values():
        if normalized_names.count(normalized_names[position]) > 1:
            raise job.source.error(
                f"two columns are called {quote(header[position])}. Choose one with --columns."
            )
    if len(retracts := job.layout.names_for("retract", header)) > 1:
        raise job.source.error(
            f"either {quote(retracts[0])} or {quote(retracts[1])} could mark the retractions. "
            "Choose one with --columns."
        )
    # In `user,recipe,time`, the only unknown name is at the position of the only missing id, so it
    # is taken for that id.
    unknown = [at for at in range(len(header)) if at not in positions.values()]
    if positions and unknown in ([0], [1]) and header[unknown[0]].strip():
        positions.setdefault(job.layout.ids[unknown[0]], unknown[0])
    return positions


def _by_position(layout: Layout, first: Row, sample: Sequence[Row]) -> dict[str, int]:
    """The fields in their default order, if the sample's values fit that order. Otherwise empty."""
    columns = [
        [row[at].strip() for row in sample if at < len(row) and row[at].strip()]
        for at in range(len(first))
    ]
    while len(columns) > 2 and not columns[-1]:
        columns.pop()
    fit = _fit_follows if "weight" in layout.fields else _fit_events
    if len(columns) == 2 or fit(columns[2:]):
        return {field: at for at, field in enumerate(layout.fields[: len(columns)])}
    return {}


def _fit_follows(extras: list[list[str]]) -> bool:
    """Whether the columns after the two ids look like a weight, a time and a retract flag."""
    if len(extras) not in (1, 2, 3):
        return False
    weights, times, retracts = [*extras, [], []][:3]
    return _mostly(
        [is_number(cell) and not _is_time(cell) for cell in weights],
        [_is_time(cell) for cell in times],
        [_is_true_or_false(cell) for cell in retracts],
    )


def _fit_events(extras: list[list[str]]) -> bool:
    """Whether the columns after the two ids look like an action, a time and a retract flag."""
    if len(extras) not in (2, 3):
        return False
    actions, times, retracts = [*extras, []][:3]
    return _mostly(
        [not is_number_or_date(cell) for cell in actions],
        [is_number_or_date(cell) for cell in times],
        [_is_true_or_false(cell) for cell in retracts],
    )


def _mostly(*verdicts: list[bool]) -> bool:
    """Whether at least half of each column's cells fit. The others later become bad rows."""
    return all(2 * sum(column) >= len(column) for column in verdicts)


def _is_time(cell: str) -> bool:
    if is_number(cell):
        return float(cell.replace(",", ".")) >= _EPOCH_TIMES_FROM
    return is_number_or_date(cell)


def _is_true_or_false(cell: str) -> bool:
    return cell.lower() in TRUE_WORDS + FALSE_WORDS
