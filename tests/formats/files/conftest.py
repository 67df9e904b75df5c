"""Fixtures that write a file, read it, and return plain rows."""

from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from recservice.errors import InvalidInputError
from recservice.formats.files import (
    ReadOptions,
    ReadReport,
    read_follows,
    stage_events,
    stage_follows,
    stage_records,
)


class Reader:
    """Content is text, bytes, a table (written as Parquet), or the path of an input."""

    def __init__(self, folder, name, read):
        self.path = folder / name
        self.report = ReadReport()
        self._read = read

    def __call__(self, content, columns=None, **options):
        path = self.path
        if isinstance(content, pa.Table):
            pq.write_table(content, path)
        elif isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            path = content
        self.report = ReadReport()
        options = ReadOptions(columns=columns and columns.split(","), **options)
        batches = self._read(path, options, self.report)
        return [tuple(row.values()) for batch in batches for row in batch.to_pylist()]

    def error(self, content, columns=None, **options):
        """The message, without the folder."""
        with pytest.raises(InvalidInputError) as raised:
            self(content, columns, **options)
        return str(raised.value).replace(f"{self.path.parent}/", "")


@pytest.fixture
def follows(tmp_path):
    return Reader(tmp_path, "follows.csv", read_follows)


def staged_by(stage):
    def read(path, options, report):
        with stage(path, options, report) as staged:
            return list(staged.batches(1000))

    return read


@pytest.fixture
def events(tmp_path):
    return Reader(tmp_path, "events.csv", staged_by(stage_events))


@pytest.fixture
def live_follows(tmp_path):
    return Reader(tmp_path, "follows.csv", staged_by(stage_follows))


@pytest.fixture
def items(tmp_path):
    return Reader(tmp_path, "items.csv", staged_by(partial(stage_records, "items")))


@pytest.fixture
def accounts(tmp_path):
    return Reader(tmp_path, "accounts.csv", staged_by(partial(stage_records, "accounts")))


@pytest.fixture
def small_chunks(monkeypatch):
    """Put a chunk boundary every few rows."""
    monkeypatch.setattr("recservice.formats.files.text.CHUNK_CHARACTERS", 150)
