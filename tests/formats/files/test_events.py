import os
import subprocess
import sys

import pyarrow as pa
import pytest

from recservice.errors import InvalidInputError
from recservice.formats.files import ReadOptions, ReadReport, stage_events
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS

NOON_MS = 1_709_553_600_000  # 2024-03-04T12:00:00Z


def with_times(*times):
    return "user\titem\ttime\n" + "".join(f"u\ti\t{time}\n" for time in times)


def times_of(rows):
    return [row[3] for row in rows]


def test_written_times(events):
    expected = {
        "2024-03-04T12:00:00Z": NOON_MS,
        "2024-03-04 12:00": NOON_MS,
        "2024-03-04t12:00:00z": NOON_MS,
        "2024-03-04T17:30:00+05:30": NOON_MS,
        "2024-03-04 04:00:00 -0800": NOON_MS,
        "2024-03-04 12:00:00 UTC": NOON_MS,
        "2024/03/04 12:00:00": NOON_MS,
        "20240304T120000Z": NOON_MS,
        "20240304T1300+0100": NOON_MS,
        "2024-03-04T12": NOON_MS,
        "2024-03-04T13+01": NOON_MS,
        "2024-03-04T13:00+01:00[Europe/Paris]": NOON_MS,
        "Mon, 04 Mar 2024 12:00:00 GMT": NOON_MS,
        "Mon Mar 04 13:00:00 +0100 2024": NOON_MS,
        " 2024-03-04T12:00:00,25 ": NOON_MS + 250,
        "2024-03-04T12:00:00.999999999": NOON_MS + 999,
        "2024-03-04": NOON_MS - 12 * 3_600_000,
        "1969-12-31T23:59:59.9995Z": -1,
        "0001-01-01T00:00:00Z": MIN_TIME_MS,
        "9999-12-31T23:59:59.999Z": MAX_TIME_MS,
        "": None,
    }
    assert dict(zip(expected, times_of(events(with_times(*expected))), strict=True)) == expected


@pytest.mark.parametrize(
    ("unit", "times", "expected_ms"),
    [
        ("seconds", ["1", "11", "-0.0005"], [1000, 11_000, -1]),
        ("seconds", ["1709553600.001", "1.7095536e9"], [NOON_MS + 1, NOON_MS]),
        ("seconds", ["1709553600.123999999", "1709553600,5"], [NOON_MS + 123, NOON_MS + 500]),
        ("milliseconds", [NOON_MS, 5, -NOON_MS], [NOON_MS, 5, -NOON_MS]),
        ("microseconds", [NOON_MS * 1000 + 999, -1, "1.7095536E+15"], [NOON_MS, -1, NOON_MS]),
        ("nanoseconds", [NOON_MS * 10**6 + 999_999, 10**20], [NOON_MS, 10**14]),
    ],
)
def test_epoch_times_take_the_unit_of_their_median(events, unit, times, expected_ms):
    assert times_of(events(with_times(*times))) == expected_ms
    assert f"times are epoch {unit}" in events.report.notes


def test_the_unit_is_inferred_from_the_whole_file(events, small_chunks):
    times = [5] * 30 + [NOON_MS] * 31
    assert times_of(events(with_times(*times))) == times


def test_a_given_unit_overrules(events):
    assert times_of(events(with_times(5), time_unit="ms")) == [5]


def test_bad_times_are_counted_by_cause(events):
    bad = [
        "soon",
        "epoch",
        "infinity",
        "2024-02-30",
        "2024-03-04 12:00:00 CST",
        "2024-03-04T12:00+99",
        "2024-03-04T12:00[Europe/Paris]",
    ]
    content = with_times(1, 2, 3, 4, *bad, NOON_MS, 10**17, "1e99", "01-02-03")
    assert times_of(events(content, skip_bad_rows=True)) == [1000, 2000, 3000, 4000]
    assert events.report.skipped == {"bad time": 7, "time out of range": 3, "ambiguous date": 1}
    assert len(events.report.first_skipped) == 5


@pytest.mark.parametrize(
    ("time", "date_format"),
    [
        ("04/03/2024 12:00", "%d/%m/%Y %H:%M"),
        ("20240304120000", "%Y%m%d%H%M%S"),
        ("3/4/24 1 o'clock PM +0100", "%m/%d/%y %I o'clock %p %z"),
    ],
)
def test_an_ambiguous_date_is_settled_by_the_flag(events, time, date_format):
    assert "--date-format" in events.error(with_times(time))
    assert times_of(events(with_times(time), date_format=date_format)) == [NOON_MS]


@pytest.mark.parametrize(
    ("content", "options", "problem"),
    [
        (with_times(45355.5), {}, "a spreadsheet's day numbers"),
        (with_times(1), {"time_unit": "days"}, '--time-unit "days" is not'),
        (with_times(1), {"date_format": "%Q"}, '--date-format "%Q" cannot be used'),
        (with_times(1), {"date_format": "{%Y}"}, 'time "1" does not fit --date-format "{%Y}"'),
        ("u i 2024-03-04 12:00\n", {"columns": "user,item,time"}, "Quote the times"),
        ("user,item,retract\nu,i,maybe\n", {}, 'line 2: retract "maybe" is not true or false'),
        (f"user,item,action\nu,i,{'é' * 33}\n", {}, "is longer than 64 bytes"),
    ],
)
def test_refusals(events, content, options, problem):
    assert problem in events.error(content, **options)


def test_retractions_and_the_default_action(events):
    words = ["true", "T", "Yes", "1", "FALSE", "f", "no", "0", ""]
    rows = events("user,item,action,retract\n" + "".join(f"u,i,,{word}\n" for word in words))
    assert rows == [("u", "i", "engage", None, index < 4) for index in range(len(words))]


def test_the_machines_zone_is_not_used(tmp_path):
    (tmp_path / "events.tsv").write_text(with_times("2024-03-04 12:00:00"))
    script = (
        "from pathlib import Path; from recservice.formats.files import *\n"
        f"with stage_events(Path({str(tmp_path)!r}), ReadOptions(), ReadReport()) as staged:\n"
        "    print(staged.oldest_ms)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"TZ": "JST-9"}
    )
    assert int(printed) == NOON_MS


def test_staged_events_in_either_order(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text("user,item,time\na,i,3\nb,i,\nc,i,1\nd,i,3\ne,i,2\n")
    with stage_events(path, ReadOptions(), ReadReport()) as staged:
        assert (staged.count, staged.oldest_ms, staged.newest_ms) == (5, 1000, 3000)
        in_file, by_time = list(staged.batches(2)), list(staged.batches(9, by_time=True))
    assert ["".join(batch["user"].to_pylist()) for batch in in_file] == ["ab", "cd", "e"]
    assert ["".join(batch["user"].to_pylist()) for batch in by_time] == ["ceadb"]
    assert by_time[0].schema.types == [pa.large_string()] * 3 + [pa.int64(), pa.bool_()]


def test_a_future_time_on_the_last_line_stages_nothing(tmp_path):
    path = tmp_path / "events.tsv"
    path.write_text(with_times(1, 2, 3))
    staging = stage_events(path, ReadOptions(), ReadReport(), latest_ms=2000)
    with pytest.raises(InvalidInputError, match='line 4: time "3" lies in the future'):
        staging.__enter__()
