"""Detects a file's format, and hands the file to the reader of that format.

Detection goes by content, because a pipe has no name and part files may have no extension.
"""

import re
import shutil
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from recservice.formats.files.batches import RawBatch
from recservice.formats.files.columns import ReadJob
from recservice.formats.files.database import Database
from recservice.formats.files.delimited.reader import read_delimited
from recservice.formats.files.json_lines import read_json_lines
from recservice.formats.files.parquet import read_parquet
from recservice.formats.files.restrictions import may_restrict
from recservice.formats.files.sources import Stream, open_source
from recservice.formats.files.text import read_chunks
from recservice.quoting import quote

# The magic number, then a byte that is not text.
_PARQUET = re.compile(rb"PAR1[\x00-\x08\x15-\x1f]")
_JSON_LINES = re.compile(rb'(?:\s|[#%/].*\n)*+\{\s*["}]')
_JSON_DOCUMENT = re.compile(rb'\s*(?:\[\s*(?:\{\s*"|\]\s*\Z)|\{ *\n)')
_UNSUPPORTED = {
    rb"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    rb"BZh\d1AY&SY": "compressed with bzip2. Unpack it, or use gzip",
    rb"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    rb"\x1f\x8b": "gzipped twice. Unpack it once",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive. Unpack it, and pass the folder",
}


def read_raw(job: ReadJob, database: Database) -> Iterator[RawBatch]:
    groups = job.source.row_groups
    # A file that is read in pieces counts once.
    job.report.files += groups is None or groups.start == 0
    _check_folders(job)
    with open_source(job.source) as stream:
        for batch in _read_format(job, database, stream):
            yield _with_folder_values(job, batch)


def _read_format(job: ReadJob, database: Database, stream: Stream) -> Iterator[RawBatch]:
    source, head = job.source, stream.head(512)
    for magic, problem in _UNSUPPORTED.items():
        if re.match(magic, head):
            raise source.error(f"the file is {problem}.")

    if _PARQUET.match(head):
        path = source.path
        if stream.is_gzipped:
            path = database.scratch / "gunzipped.parquet"
            with path.open("wb") as copy:
                shutil.copyfileobj(stream.content, copy)
        yield from read_parquet(job, path)
        return

    chunks = read_chunks(source, stream, job.options.encoding)
    first = next((chunk for chunk in chunks if not chunk.data.isspace()), None)
    if first is None:
        return
    if _JSON_DOCUMENT.match(first.data):
        raise source.error(
            "the file is a JSON document, not JSON Lines. Write one object to a line: "
            "jq -c '.[]' does that for an array."
        )
    if _JSON_LINES.match(first.data) or {".jsonl", ".ndjson"} & set(source.path.suffixes[-2:]):
        yield from read_json_lines(job, database, first, chunks)
    else:
        yield from read_delimited(job, first, chunks)


def _check_folders(job: ReadJob) -> None:
    """A folder such as `deleted=true` stands for a column, and must not be overlooked either."""
    layout, names = job.layout, list(job.source.folder_values)
    read = {name for field in layout.optional for name in layout.names_for(field, names)}
    for name in names if layout.is_catalog else ():
        if name not in read and may_restrict(name, layout, layout.fields):
            raise job.source.error(
                f"the folder {quote(f'{name}={job.source.folder_values[name]}')} may decide who "
                f"can see the {layout.noun}, but would be ignored. Rename it after a field, as "
                "in hidden=true, or publish that folder by itself."
            )


def _with_folder_values(job: ReadJob, batch: RawBatch) -> RawBatch:
    """Add the optional fields that the file lacks, but a folder such as `action=like` gives."""
    values, cells = job.source.folder_values, batch.cells
    for field in job.layout.optional:
        names = job.layout.names_for(field, list(values))
        if names and cells.num_rows and field not in cells.column_names:
            job.report.note(f"the {field} comes from the folders' names")
            cells = cells.append_column(field, pa.repeat(values[names[0]], cells.num_rows))
    return replace(batch, cells=cells)
