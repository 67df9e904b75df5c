"""JSON Lines: one object to a line, parsed by DuckDB."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recservice.formats.files.batches import BadRow, Lines, RawBatch, as_mask
from recservice.formats.files.columns import (
    ReadJob,
    check_catalog_columns,
    choose_columns,
    given_columns,
)
from recservice.formats.files.database import Database, literal
from recservice.formats.files.fields import FLAG_FIELDS, TIME_FIELDS
from recservice.formats.files.text import Chunk, split_lines, unreadable_row
from recservice.formats.files.values import NUMBER
from recservice.quoting import quote_all, shorten

# What each field may hold besides a string: a pattern for its JSON, and the words for an error.
_ID = (r"-?\d+", "a string or an integer")
_ALLOWED = {
    "weight": (NUMBER, "a number"),
    "tags": (r"\[.*\]", "an array or a string"),
    "audience": ("", "a string"),
    **dict.fromkeys(TIME_FIELDS, (NUMBER, "a string or a number")),
    **dict.fromkeys(FLAG_FIELDS, ("true|false|0|1", "true or false")),
}


def read_json_lines(
    job: ReadJob, database: Database, first: Chunk, rest: Iterator[Chunk]
) -> Iterator[RawBatch]:
    keys: dict[str, list[str]] = {}
    for chunk in chain([first], rest):
        objects, lines, bad_rows = _find_objects(database, chunk)
        if not objects.num_rows:
            yield RawBatch(pa.table({}), lines, chunk.done, bad_rows)
            continue
        names: list[str] = pc.unique(pc.list_flatten(objects["keys"])).to_pylist()
        keys = _choose_keys(job, names, keys)
        # Every chunk is checked, since a key such as `deleted_at` may be on a few lines only.
        fields = {at: f for at, name in enumerate(names) for f in keys if name in keys[f]}
        check_catalog_columns(job, names, fields)
        cells = _extract(database, objects, keys)
        good = np.ones(len(lines), np.bool_)
        for field in keys:
            refused = cells[f"refused_{field}"]
            rows = as_mask(refused.is_valid()) & good
            pairs = zip(lines[rows].tolist(), refused.filter(rows).to_pylist(), strict=True)
            bad_rows += [_wrong_type(line, field, value) for line, value in pairs]
            good &= ~rows
        yield RawBatch(cells.select(list(keys)).filter(good), lines[good], chunk.done, bad_rows)


def _find_objects(database: Database, chunk: Chunk) -> tuple[pa.Table, Lines, list[BadRow]]:
    """The chunk's objects (columns `text` and `keys`), their line numbers, and the bad rows."""
    texts, lines = split_lines(chunk.data, chunk.first_line)
    parsed = database.query(
        r"""
        SELECT text, keys, CASE
            WHEN keys IS NOT NULL THEN if(len(keys) = list_unique(keys), NULL, 'repeated key')
            WHEN contains(text, chr(0)) THEN 'bad encoding'
            WHEN regexp_matches(text, '^\s*($|#|%|//)') THEN 'empty'
            ELSE 'bad JSON'
        END AS fault
        FROM (
            SELECT text, CASE WHEN regexp_matches(text, '^\s*\{') AND json_valid(text)
                THEN json_keys(text) END AS keys
            FROM batch
        )
        """,
        pa.table({"text": texts.cast(pa.large_string())}),
    )
    good = as_mask(parsed["fault"].is_null())
    problems = {
        "repeated key": "the object has the same key twice",
        "bad JSON": "the line is not one whole JSON object",
    }
    bad_rows = [
        BadRow(line, fault, problems[fault]) if fault in problems else unreadable_row(line)
        for line, fault in zip(
            lines[~good].tolist(), parsed["fault"].drop_null().to_pylist(), strict=True
        )
        if fault != "empty"
    ]
    return parsed.filter(good), lines[good], bad_rows


def _choose_keys(
    job: ReadJob, names: list[str], earlier: dict[str, list[str]]
) -> dict[str, list[str]]:
    """The JSON keys to try for each field, given the result for the `earlier` chunks.

    The keys of the ids are chosen once. An optional field's key may first appear in a later chunk.
    """
    layout = job.layout
    if job.options.columns is not None:
        given = earlier or _given_keys(job, given_columns(layout, job.options.columns), names)
        taken = {key for keys in given.values() for key in keys}
        free = [name for name in names if name not in taken]
        return {
            field: keys + layout.names_for(field, free) if field in layout.optional else keys
            for field, keys in given.items()
            if field not in layout.unread
        }

    if earlier:
        keys = {field: earlier[field] for field in layout.ids}
    else:
        positions = choose_columns(job, names or [""], [["?"] * len(names)])
        keys = {field: [names[positions[field]]] for field in layout.ids}
    # A field without a key gets no column, so that a folder such as `hidden=true` can supply it.
    return keys | {f: found for f in layout.optional if (found := layout.names_for(f, names))}


def _given_keys(job: ReadJob, positions: dict[str, int], names: list[str]) -> dict[str, list[str]]:
    """The key of each field that --columns names.

    The keys of an object have no reliable order, so a key with a field's own name is that field,
    whatever its position. Optional keys are often left out, which shifts the others. So a key with
    any recognized name of an optional field is never given to another field by its position.
    """
    layout, keys = job.layout, {}
    optional = [field for field in positions if field not in layout.ids]
    claimed = {*positions, *(key for field in optional for key in layout.names_for(field, names))}
    for field, at in positions.items():
        by_position = field not in names and at < len(names) and names[at] not in claimed
        keys[field] = [names[at] if by_position else field]
        if field in layout.ids and keys[field][0] not in names:
            raise job.source.error(
                f"--columns finds no {field} among the keys {quote_all(names)}. Check its order."
            )
    return keys


def _extract(database: Database, objects: pa.Table, keys: dict[str, list[str]]) -> pa.Table:
    """Each field as text, and a column `refused_<field>` with any JSON of the wrong type."""
    wanted = [key for aliases in keys.values() for key in aliases]
    pointers = [literal("/" + key.replace("~", "~0").replace("/", "~1")) for key in wanted]
    found, columns = [], []
    for field, aliases in keys.items():
        tries = [f"nullif(found[{wanted.index(key) + 1}]::VARCHAR, 'null')" for key in aliases]
        found.append(f"coalesce({', '.join([*tries, 'NULL::VARCHAR'])}) AS json_{field}")
        json, allowed = f"json_{field}", literal(_ALLOWED.get(field, _ID)[0])
        is_string = f"starts_with({json}, '\"')"
        other = _exact_number(json, aliases) if field in TIME_FIELDS else json
        columns += [
            f"CASE WHEN {is_string} THEN {json} ->> '$' ELSE {other} END AS \"{field}\"",
            f"CASE WHEN NOT {is_string} AND NOT regexp_full_match({json}, {allowed}) "
            f"THEN {json} END AS refused_{field}",
        ]
    return database.query(
        f"""
        SELECT {", ".join(columns)} FROM (
            SELECT text, {", ".join(found)}
            FROM (SELECT text, json_extract(text, [{", ".join(pointers)}]) AS found FROM batch)
        )
        """,
        objects.select(["text"]),
    )


def _exact_number(json: str, keys: list[str]) -> str:
    """SQL for a number's digits as they were written in the line.

    DuckDB's JSON parser rounds a fraction to a double, which can change a time by a millisecond.
    """
    pattern = literal(rf'"(?:{"|".join(map(re.escape, keys))})"\s*:\s*({NUMBER})')
    written = f"regexp_extract(text, {pattern}, 1)"
    same = f"try_cast({written} AS DOUBLE) = try_cast({json} AS DOUBLE)"
    return f"CASE WHEN contains({json}, '.') AND {same} THEN {written} ELSE {json} END"


def _wrong_type(line: int, field: str, json: str) -> BadRow:
    problem = f"{field} {shorten(json)} must be {_ALLOWED.get(field, _ID)[1]}"
    return BadRow(line, f"{field} of the wrong type", problem)
