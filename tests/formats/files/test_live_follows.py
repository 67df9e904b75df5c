"""One file of follows, as `build` reads it and as `publish --context` does."""

import json

import pyarrow as pa
import pytest

from recservice.errors import InvalidInputError
from recservice.formats.files import ReadOptions, ReadReport, stage_follows

NOON_MS = 1_709_553_600_000  # 2024-03-04T12:00:00Z
ALL_COLUMNS = "user,influencer,weight,time,retract"
CHANGES = [("ann", "007", 2.0, NOON_MS, False), ("ann", "cy", 1.0, None, True)]


def json_lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


CHANGE_FILES = {
    "own names": f"{ALL_COLUMNS}\nann,007,2,2024-03-04T12:00Z,false\nann,cy,,,true\n",
    "spellings": "Unfollowed;Followed At;dst;src;score\n0;1709553600;007;ann;2,0\n1;;cy;ann;\n",
    "action": "src,dst,weight,ts,action\nann,007,2,1709553600,follow\nann,cy,,,Unfollow\n",
    "by place": "ann,007,2,1709553600000,no\nann,cy,,,yes\n",
    "json": json_lines(
        {"follower": "ann", "followee": "007", "weight": 2, "created_at": NOON_MS},
        {"follower": "ann", "followee": "cy", "removed": True},
    ),
    "parquet": pa.table(
        {
            "user": ["ann", "ann"],
            "influencer": ["007", "cy"],
            "weight": [2, None],
            "time": pa.array([NOON_MS, None], pa.timestamp("ms")),
            "unfollow": [None, True],
        }
    ),
}


@pytest.mark.parametrize("form", CHANGE_FILES)
def test_follows_and_unfollows(live_follows, form):
    assert live_follows(CHANGE_FILES[form]) == CHANGES


@pytest.mark.parametrize("skip_bad_rows", [False, True])
@pytest.mark.parametrize("form", CHANGE_FILES)
def test_a_build_stops_at_an_unfollow(follows, form, skip_bad_rows):
    message = follows.error(CHANGE_FILES[form], skip_bad_rows=skip_bad_rows)
    assert "the row is an unfollow" in message
    assert "publish FILE --context NAME" in message
    assert message.endswith("skip the column with --columns.")


def test_other_bad_rows_do_not_hide_an_unfollow(follows):
    content = "user,influencer,weight,retract\na,b,1,0\n" + "a,b,-1,0\n" * 9 + "a,b,-1,1\n"
    assert "line 12: the row is an unfollow" in follows.error(content, skip_bad_rows=True)


def test_a_partition_folder_of_unfollows(follows, live_follows, tmp_path):
    (folder := tmp_path / "in" / "retract=true").mkdir(parents=True)
    (folder / "part").write_text("a,b\n")
    assert live_follows(folder.parent) == [("a", "b", 1.0, None, True)]
    assert "is an unfollow" in follows.error(folder.parent)


@pytest.mark.parametrize("columns", [None, ALL_COLUMNS])
@pytest.mark.parametrize("earlier_rows", [0, 20])
def test_a_json_unfollow_under_a_rare_key(
    follows, live_follows, small_chunks, columns, earlier_rows
):
    follow = {"user": "a", "influencer": "b"}
    content = json_lines(*[follow] * earlier_rows, follow | {"unfollow": 1})
    assert live_follows(content, columns)[-1] == ("a", "b", 1.0, None, True)
    assert f"line {earlier_rows + 1}: the row is an unfollow" in follows.error(content, columns)


def test_a_build_may_skip_the_column(follows):
    assert follows("user,influencer,unfollow\na,b,true\n", "user,influencer") == [("a", "b", 1.0)]
    assert '--columns leaves out "unfollow", so it retracts nothing' in follows.report.notes


def test_a_time_of_deletion_is_not_overlooked(follows):
    content = "user,influencer,deleted_at\na,b,\na,c,2024-03-04\n"
    assert 'line 3: retract "2024-03-04" is not true or false' in follows.error(content)
    assert follows(content, skip_bad_rows=True) == [("a", "b", 1.0)]


def test_two_columns_of_retractions_are_refused(follows):
    message = follows.error("user,influencer,deleted,unfollowed\na,b,no,yes\n")
    assert 'either "deleted" or "unfollowed"' in message


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("a,b,03/04/2024,no\n", "user,influencer,time,retract"),
        ("a b 2024-03-04 12:00\n", "user,influencer,time"),
        ("user,influencer,created_at\na,b,long ago\n", None),
        (json_lines({"user": "a", "influencer": "b", "time": [1]}), ALL_COLUMNS),
        (pa.table({"user": ["a"], "influencer": ["b"], "time": [[1]]}), None),
    ],
)
def test_a_build_ignores_times(follows, content, columns):
    assert follows(content, columns) == [("a", "b", 1.0)]


@pytest.mark.parametrize(
    "content",
    [
        "1 2\n",
        "1,2,1\n",
        "1,2,1,1709553600\n",
        "user,influencer,time,retract\n1,2\n",
        "user_id,idol,created_at\n1,2,2024-03-04\n",
        pa.table({"src": [1], "dst": [2]}),
    ],
)
def test_both_readers_find_the_same_follows(follows, live_follows, content):
    assert [(str(a), str(b), weight) for a, b, weight in follows(content)] == [("1", "2", 1.0)]
    assert [row[:3] for row in live_follows(content)] == [("1", "2", 1.0)]


def test_staged_follows(tmp_path):
    path = tmp_path / "follows.csv"
    path.write_text("user,influencer,time\na,x,3\nb,x,\nc,x,1\nd,x,2\n")
    with stage_follows(path, ReadOptions(), ReadReport()) as staged:
        assert (staged.count, staged.oldest_ms, staged.newest_ms) == (4, 1000, 3000)
        assert [staged.count_before(ms) for ms in (-1, 1000, 1001, 9000)] == [0, 0, 1, 3]
        [batch] = staged.batches(9, by_time=True)
    assert "".join(batch["user"].to_pylist()) == "cdab"
    assert dict(zip(batch.schema.names, batch.schema.types, strict=True)) == {
        "user": pa.large_string(),
        "influencer": pa.large_string(),
        "weight": pa.float64(),
        "time_ms": pa.int64(),
        "retract": pa.bool_(),
    }


def test_a_future_follow_is_a_bad_row(tmp_path):
    path = tmp_path / "follows.csv"
    path.write_text("user,influencer,time\na,x,3\n")
    staging = stage_follows(path, ReadOptions(), ReadReport(), latest_ms=2000)
    with pytest.raises(InvalidInputError, match='line 2: time "3" lies in the future'):
        staging.__enter__()
