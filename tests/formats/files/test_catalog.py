"""Files of items and of accounts."""

import csv
import io
import json
from datetime import date

import pyarrow as pa
import pytest

from recservice.limits import MAX_TAG_BYTES, MAX_TAGS

DAY_MS = 86_400_000


def item(id_, author="", created=None, tags=(), hidden=False, followers=False, time=None):
    return id_, author, created, list(tags), hidden, followers, time


def as_csv(*rows):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def as_json_lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


FULL = {
    "post_id": 7,
    "Author ID": 12,
    "created_at": "1970-01-02",
    "tags": ["lang:fi", "ice fishing"],
    "audience": "Followers",
    "is_hidden": True,
    "updated_at": 1_700_000_000_000,
}
BARE = dict.fromkeys(FULL) | {"post_id": 8}


@pytest.mark.parametrize(
    "content",
    [
        as_csv(FULL, (FULL | {"tags": json.dumps(FULL["tags"])}).values(), BARE.values()),
        as_json_lines(FULL, {"post_id": 8}),
        pa.Table.from_pylist([FULL | {"created_at": date(1970, 1, 2)}, BARE]),
    ],
    ids=["csv", "json", "parquet"],
)
def test_every_format_gives_the_same_items(items, content):
    assert items(content) == [
        item("7", "12", DAY_MS, FULL["tags"], True, True, 1_700_000_000_000),
        item("8"),
    ]


def test_accounts(accounts):
    rows = accounts("user_id,name,unlisted,hidden,updated_at\n1,Ann,t,,5\n2,Bob,no,YES,\n")
    assert rows == [("1", False, True, 5000), ("2", True, False, None)]


def test_each_column_of_times_has_its_own_unit(items):
    [row] = items("id,created,time\na,1700000000,1700000000001\n")
    assert row == item("a", created=1_700_000_000_000, time=1_700_000_000_001)


@pytest.mark.parametrize(
    ("cell", "tags"),
    [
        ("a", ["a"]),
        (" a, b|c;d  e\tf\ng\xa0h ", list("abcdefgh")),
        (" ", []),
        ("[]", []),
        ('["a,b", 7, "\\u00e4"]', ["a,b", "7", "ä"]),
        ("{}", []),
        (r'{a, b c ,"d,\"e\\","NULL"}', ["a", "b c", 'd,"e\\', "NULL"]),
        ("x" * MAX_TAG_BYTES, ["x" * MAX_TAG_BYTES]),
        ("a " * MAX_TAGS, ["a"] * MAX_TAGS),
    ],
)
def test_tags_in_text(items, cell, tags):
    assert items(as_csv(["id", "tags"], ["x", cell])) == [item("x", tags=tags)]


@pytest.mark.parametrize(
    ("column", "cell", "problem"),
    [
        ("tags", "['a']", "tags \"['a']\" are not a JSON array"),
        ("tags", '[["a"]]', "are not a JSON array"),
        ("tags", "[1.5]", "are not a JSON array"),
        ("tags", '{"a": 1}', "are not a JSON array"),
        ("tags", "{a,,b}", "are not a JSON array"),
        ("tags", '"a b",c', "are not a JSON array"),
        ("tags", "{a,NULL}", 'one of the tags "{a,NULL}" is empty or null'),
        ("tags", '["a",null]', "is empty or null"),
        ("tags", '[""]', "is empty or null"),
        ("tags", "a " * (MAX_TAGS + 1), "more than the 64"),
        ("tags", "fine " * 20 + "ä" * 65, f'tag "{"ä" * 60}..." is longer than 128 bytes'),
        ("author", "a" * 513, f'author "{"a" * 60}..." is longer than 512 bytes'),
        ("author", "1.23457E+17", "a spreadsheet has rounded"),
        ("audience", "private", 'audience "private" is not everyone, public or followers'),
        ("audience", "-", 'audience "-" is not'),
        ("audience", "followers", "the item has no author"),
        ("hidden", "unfollow", 'hidden "unfollow" is not true or false'),
        ("created", "soon", 'created "soon" is not an ISO 8601 time'),
    ],
)
def test_a_bad_value_is_named_with_its_line(items, column, cell, problem):
    content = as_csv(["id", column], ["good", ""], ["bad", cell])
    message = items.error(content)
    assert message.startswith("items.csv, line 3: ")
    assert problem in message
    assert items(content, skip_bad_rows=True) == [item("good")]


def test_spellings_of_the_audience(items):
    spellings = ["PUBLIC", "everyone", "", "followers-only", "AUDIENCE_FOLLOWERS"]
    rows = items(
        as_csv(["id", "author", "audience"], *([n, "a", s] for n, s in enumerate(spellings)))
    )
    assert [row[5] for row in rows] == [False, False, False, True, True]


def test_a_hidden_item_for_followers_needs_no_author(items):
    assert items("id,audience,hidden\na,followers,1\n") == [item("a", hidden=True, followers=True)]


def test_a_row_that_is_cut_short_is_bad(items):
    assert "line 3: the row has 2 fields" in items.error("id,author,hidden\na,b,0\nc,d\n")


@pytest.mark.parametrize(
    ("tags", "kind"),
    [
        ([1, 2], pa.list_(pa.int32())),
        ([b"1", b"2"], pa.large_list(pa.binary())),
        (["1", "2"], pa.list_(pa.string(), 2)),
        (["1", "2"], pa.list_(pa.dictionary(pa.int32(), pa.string()))),
        ("1|2", pa.string()),
    ],
)
def test_tags_in_parquet(items, tags, kind):
    table = pa.table({"id": [1], "tags": pa.array([tags], kind)})
    assert items(table) == [item("1", tags=["1", "2"])]


def test_bad_tags_in_parquet(items):
    table = pa.table({"id": [1, 2, 3, 4], "tags": [[b"a", b"b"], [b"c", b"\xff"], [None], None]})
    assert items(table, skip_bad_rows=True) == [item("1", tags="ab"), item("4")]
    assert items.report.skipped == {"bad encoding": 1, "empty tag": 1}
    assert "Export it as lists of strings" in items.error(pa.table({"id": [1], "tags": [[1.5]]}))


@pytest.mark.parametrize("field", [{"tags": {"a": 1}}, {"audience": True}, {"author": 1.5}])
def test_json_of_the_wrong_type_is_bad(items, field):
    assert f"line 1: {next(iter(field))} " in items.error(as_json_lines({"id": 1} | field))


@pytest.mark.parametrize("name", ["deleted_at", "isPrivate", "Visibility", "status", "unlisted"])
@pytest.mark.parametrize("write", [lambda row: as_csv(row, row.values()), as_json_lines, None])
def test_a_column_that_may_restrict_is_never_ignored_silently(items, name, write):
    row = {"id": "a", name: "true", "author": "b"}
    content = write(row) if write else pa.Table.from_pylist([row])
    message = items.error(content, skip_bad_rows=True)
    assert f'"{name}" may decide who can see the items' in message
    assert "--columns id,_,author " in message
    assert items(content, "id,_,author") == [item("a", "b")]
    assert f'--columns leaves out "{name}", so it restricts nothing' in items.report.notes
    assert items(content, "id,hidden,author") == [item("a", "b", hidden=True)]
    assert not any("leaves out" in note for note in items.report.notes)


def test_harmless_columns_are_ignored(items):
    assert items("id,title,publisher,status_count\na,Hi there,b,c\n") == [item("a")]


@pytest.mark.usefixtures("small_chunks")
def test_a_key_that_may_restrict_is_noticed_on_a_late_line(items):
    content = as_json_lines(*({"id": n} for n in range(50)), {"id": 50, "deleted": True})
    assert '"deleted" may decide' in items.error(content)
    items(content, "id")
    assert '--columns leaves out "deleted", so it restricts nothing' in items.report.notes


def test_a_column_that_may_be_the_author_is_not_ignored(items):
    assert '"user_id" may decide' in items.error("id,user_id\na,b\n")
    assert items("id,user_id,author\na,b,c\n") == [item("a", "c")]


def test_folders_can_restrict(items, tmp_path):
    folder = tmp_path / "export/hidden=true"
    folder.mkdir(parents=True)
    (folder / "part-0").write_text('{"id": "a"}\n')
    (folder / "part-1").write_text("id\nb\n")
    assert items(folder.parent) == [item("a", hidden=True), item("b", hidden=True)]
    folder.rename(folder.with_name("deleted=true"))
    assert 'the folder "deleted=true" may decide' in items.error(folder.parent)


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("id,post_id\n1,2\n", 'either "id" or "post_id" could be the field id'),
        ("id,hidden,hidden\n1,0,1\n", "could be the field hidden"),
        ("a,ann\nb,bob\n", "cannot tell which column is the id"),
        ("slug,author\na,ann\n", "cannot tell which column is the id"),
    ],
)
def test_columns_are_not_guessed(items, content, problem):
    assert problem in items.error(content)


def test_columns_can_be_named_without_a_header(accounts):
    assert accounts("7,true\n8,false\n", "id,hidden") == [
        ("7", True, False, None),
        ("8", False, False, None),
    ]
    assert "could be a header" in accounts.error("id\nann\n", "id")


@pytest.mark.usefixtures("small_chunks")
def test_of_the_rows_of_one_id_without_times_the_last_is_kept(accounts):
    rows = accounts("id,hidden,time\na,1,5\n" + "a,1,\nb,0,\n" * 40 + "a,0,\nb,1,\nb,0,6\n")
    assert rows == [
        ("a", True, False, 5000),
        ("a", False, False, None),
        ("b", True, False, None),
        ("b", False, False, 6000),
    ]
