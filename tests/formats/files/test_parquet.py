import gzip
from datetime import date
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pytest

from recservice.formats.files import ReadOptions, ReadReport, read_follows


def test_integer_ids_stay_integers_where_they_fit(follows):
    users, influencers = pa.array([-7], pa.int32()), pa.array([2**64 - 1], pa.uint64())
    assert follows(pa.table({"user": users, "influencer": influencers})) == [
        (-7, str(2**64 - 1), 1.0)
    ]
    [batch] = read_follows(follows.path, ReadOptions(), ReadReport())
    assert batch.schema.types == [pa.int64(), pa.large_string(), pa.float64()]


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (pa.array(["007"]).dictionary_encode(), "007"),
        (pa.array(["é".encode()]), "é"),
        (pa.array([Decimal(10**20)], pa.decimal128(38, 0)), str(10**20)),
        (pa.array([UUID(int=2**127 + 1).bytes], pa.uuid()), str(UUID(int=2**127 + 1))),
        (pa.array([2**63 - 1]), str(2**63 - 1)),
    ],
)
def test_other_ids_become_text(events, ids, expected):
    assert events(pa.table({"user": ids, "item": ids}))[0][:2] == (expected, expected)


@pytest.mark.parametrize(
    ("times", "expected_ms"),
    [
        (pa.array([-1], pa.timestamp("ns")), -1),
        (pa.array([1999], pa.timestamp("us", "Asia/Tokyo")), 1),
        (pa.array([5], pa.timestamp("ms")), 5),
        (pa.array([date(1970, 1, 2)]), 86_400_000),
        (pa.array([1_700_000_000_123_456]), 1_700_000_000_123),
        (pa.array([1_700_000_000.123]), 1_700_000_000_123),
        (pa.array([None], pa.timestamp("ms")), None),
    ],
)
def test_times_of_any_type(events, times, expected_ms):
    table = pa.table({"user": [1], "item": [2], "time": times, "retract": [True]})
    assert events(table) == [("1", "2", "engage", expected_ms, True)]


def test_awkward_column_names(follows):
    table = pa.table({'a"; b': [1], "nested": [[1]], "c.d": [2], "w'": [Decimal("0.5")]})
    assert follows(table, "user,_,influencer,weight") == [(1, 2, 0.5)]


def test_float_ids_are_refused(follows):
    message = follows.error(pa.table({"user": [1.0], "influencer": [2]}))
    assert 'column "user" is of type double' in message


def test_bad_rows_are_numbered_across_batches(follows, monkeypatch):
    monkeypatch.setattr("recservice.formats.files.parquet.BATCH_ROWS", 2)
    table = pa.table(
        {
            "user": [1, 2, None, 4, 5],
            "influencer": [b"a", b"b", b"c", b"\xff", b"e"],
            "weight": [None, 2.0, 1.0, 1.0, float("nan")],
        }
    )
    assert follows(table, skip_bad_rows=True) == [(1, "a", 1.0), (2, "b", 2.0)]
    assert [message.partition(", ")[2] for message in follows.report.first_skipped] == [
        "row 3: the user is missing.",
        "row 4: the row has bytes that are not UTF-8 text.",
        'row 5: weight "nan" is not a number.',
    ]


def test_gzipped_and_truncated_files(follows):
    rows = follows(pa.table({"user": [1], "influencer": [2]}))
    content = follows.path.read_bytes()
    assert follows(gzip.compress(content)) == rows
    assert "follows.csv: the Parquet file is truncated" in follows.error(content[:-20])
