"""Reads Parquet files. Integer ids stay integers, which is the fast path."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from recservice.formats.files.batches import TAG_LIST, BadRow, Lines, RawBatch
from recservice.formats.files.columns import ReadJob, choose_columns
from recservice.formats.files.fields import FLAG_FIELDS, ID_FIELDS, TIME_FIELDS
from recservice.graphs.snapshot.url import Url
from recservice.quoting import printable, quote

BATCH_ROWS = 2**17  # About 130 MB, if every id is as long as it may be.

_SAMPLE_ROWS = 200
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view(), pa.null())
# Older writers store strings as binary.
_BINARY_TYPES = (pa.binary(), pa.large_binary(), pa.binary_view())
_EXPORT_AS = (
    dict.fromkeys(ID_FIELDS, "strings or integers")
    | dict.fromkeys(FLAG_FIELDS, "booleans")
    | {"audience": "strings", "tags": "lists of strings"}
)


def read_parquet(job: ReadJob, path: Path | Url) -> Iterator[RawBatch]:
    try:
        # Spark's INT96 times overflow as nanoseconds outside the years 1677 to 2262.
        with (
            path.open("rb") as handle,
            pq.ParquetFile(
                handle,
                coerce_int96_timestamp_unit="ms",
                page_checksum_verification=True,
                pre_buffer=False,
                buffer_size=2**20,
            ) as file,
        ):
            if file.metadata.num_rows:
                yield from _read_batches(job, file)
    except (pa.ArrowException, OSError) as error:
        raise job.source.error(
            f"the Parquet file is truncated or damaged ({printable(str(error).strip())}). "
            "Copy or export it again."
        ) from None


def _read_batches(job: ReadJob, file: pq.ParquetFile) -> Iterator[RawBatch]:
    schema = file.schema_arrow
    head = next(file.iter_batches(_SAMPLE_ROWS))
    sample = list(zip(*map(_sample_text, head.columns), strict=True))
    positions = job.layout.to_read(choose_columns(job, schema.names, sample))
    names = {field: schema.names[at] for field, at in positions.items()}
    for field, name in names.items():
        if schema.names.count(name) > 1:
            raise job.source.error(f"two columns are called {quote(name)}. Rename one.")
        if not _can_hold(kind := schema.field(name).type, field):
            hint = _EXPORT_AS.get(field, "another type")
            raise job.source.error(
                f"column {quote(name)} is of type {printable(str(kind))}, which cannot be the "
                f"{field}. Export it as {hint}, or choose another with --columns."
            )

    groups = job.source.row_groups or range(file.num_row_groups)
    read = sum(file.metadata.row_group(group).num_rows for group in range(groups.start))
    for batch in file.iter_batches(BATCH_ROWS, list(groups), list(names.values())):
        rows = np.arange(read + 1, read + 1 + len(batch))
        read += len(batch)
        cells = {field: batch[name] for field, name in names.items()}
        yield _to_batch(cells, rows, read / file.metadata.num_rows)


def _sample_text(column: pa.Array) -> list[str]:
    try:
        return list(column.cast(pa.large_string()).fill_null("").to_pylist())
    except pa.ArrowException, UnicodeError:
        return ["?"] * len(column)


def _can_hold(kind: pa.DataType, field: str) -> bool:
    """Whether a column of this Arrow type can be read as the field."""
    if field == "tags" and isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        kind = kind.value_type
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if kind in _TEXT_TYPES or kind in _BINARY_TYPES or pa.types.is_integer(kind):
        return True
    is_number = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    match field:
        case "weight":
            return bool(is_number)
        case _ if field in TIME_FIELDS:
            return bool(is_number or pa.types.is_timestamp(kind) or pa.types.is_date(kind))
        case _ if field in FLAG_FIELDS:
            return bool(is_number or pa.types.is_boolean(kind))
        case "tags":
            return False
        case _:
            return bool(kind == pa.uuid() or (pa.types.is_decimal(kind) and kind.scale == 0))


def _to_batch(columns: dict[str, pa.Array], rows: Lines, done: float) -> RawBatch:
    time_units = {}
    for field in columns.keys() & TIME_FIELDS:
        if pa.types.is_date(columns[field].type):
            columns[field] = columns[field].cast(pa.timestamp("ms"))
        if pa.types.is_timestamp(columns[field].type):
            time_units[field] = columns[field].type.unit
            columns[field] = columns[field].cast(pa.int64())

    cells = pa.table({field: _simplify(field, column) for field, column in columns.items()})
    unreadable = sorted({at for column in cells.columns for at in _not_utf8(column)})
    if not unreadable:
        return RawBatch(cells, rows, done, [], "row", time_units)
    problem = "the row has bytes that are not UTF-8 text"
    bad_rows = [BadRow(int(rows[at]), "bad encoding", problem) for at in unreadable]
    good = np.delete(np.arange(len(rows)), unreadable)
    return RawBatch(cells.take(good), rows[good], done, bad_rows, "row", time_units)


def _simplify(field: str, column: pa.Array) -> pa.Array:
    """The column cast to one of the few types that a `RawBatch` holds."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_nested(kind):
        lists = column.cast(pa.large_list(kind.value_type))
        tags = _simplify(field, lists.values).cast(pa.large_string())
        return pa.LargeListArray.from_arrays(lists.offsets, tags)  # A null list becomes empty.
    if kind == pa.uuid():
        return column  # DuckDB converts a UUID to its usual text.
    if kind in _BINARY_TYPES:
        return column.cast(pa.large_binary()).view(pa.large_string())
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return column.cast(pa.int64())
    if pa.types.is_floating(kind) and field == "weight":
        return column.cast(pa.float64())
    return column.cast(pa.large_string())


def _not_utf8(column: pa.ChunkedArray) -> list[int]:
    """The indexes of the cells that are not valid UTF-8."""
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        if column.type == TAG_LIST:
            rows = pc.list_parent_indices(column)
            return [rows[at].as_py() for at in _not_utf8(pc.list_flatten(column))]
        cells = column.cast(pa.large_binary()).fill_null(b"").to_pylist()
        return [
            at for at, cell in enumerate(cells) if cell.decode(errors="ignore").encode() != cell
        ]
    return []
