"""The commands that publish the catalog, and those whose answers depend on it."""

import json

import pytest

from recservice.cli.results import print_leaders, print_visibility
from recservice.v1.catalog_pb2 import Reason, VisibilityResult
from recservice.v1.communities_pb2 import Leader
from tests.forks import run_forked
from tests.support import run

ITEMS = """id,author,tags,audience,hidden
one,a,x y,public,0
two,a,x,public,0
three,b,y,public,0
private,c,x,followers,0
gone,b,x,public,1
spam,troll,x,public,0
"""
EVENTS = "user,item,action,time\n" + "".join(
    f"a,{line.split(',')[0]},like,{second}\n" for second, line in enumerate(ITEMS.split("\n")[1:-1])
)
SETTINGS = """
[catalog]
unknown = "hide"
[contexts.blocks]
excluding = true
applies_to = ["items", "accounts"]
[graphs.engagements]
[graphs.shown]
"""


@pytest.fixture
def publish(serve, tmp_path, monkeypatch):
    """Starts a server. The function publishes a text as a file, and waits."""
    (tmp_path / "follows.csv").write_text("user,influencer\nme,a\nme,b\na,c\nb,c\nb,d\n")
    run("build", "follows.csv", cwd=tmp_path)
    server, _ = serve(config=SETTINGS)
    monkeypatch.setenv("RECSERVICE_SERVER", server.address)

    def publish(text, *flags, status=0):
        (tmp_path / "rows.csv").write_text(text)
        return run("publish", "rows.csv", "--wait", *flags, cwd=tmp_path, status=status)

    return publish


def table(command):
    """The printed rows, with one space between their cells."""
    return [" ".join(line.split()) for line in run(*command.split()).splitlines()]


def first_cells(command):
    return [row.split()[0] for row in table(command)[1:]]


def test_from_files_of_records_to_answers(publish):
    assert "Published 6 records to items: 1 hidden, 1 for followers." in publish(ITEMS, "--items")
    publish(EVENTS)
    publish("user,influencer\nme,troll\n", "--context", "blocks")
    publish("user,item\nme,two\n", "--graph", "shown")

    assert table("recommend me --order newest --limit 1") == [
        "ITEM AUTHOR WHEN SCORE BECAUSE",
        "three b 1970-01-01T00:00:02Z 1 a (like, 1970-01-01T00:00:02Z)",
    ]
    assert first_cells("recommend me --order newest") == ["three", "two", "one"]
    assert first_cells("recommend me --order newest --max-per-author 1") == ["three", "two"]
    assert first_cells("recommend me --any-tag x --no-tag y") == ["two"]
    assert first_cells("recommend me --seen-graph shown") == ["one", "three"]
    assert first_cells("similar-items one --all-tag y") == ["three"]
    assert "passes the filter" in run("recommend", "me", "--any-tag", "z")
    assert table("proof me one")[1].startswith("one a 1 a (like")

    asked = "--item one --item private --item gone --item spam --item new --account troll"
    assert table(f"check-visibility me {asked}") == [
        "ID KIND VISIBLE BECAUSE",
        "one item yes",
        "private item no it is for its author's followers, and me is not one",
        "gone item no its record says that it is hidden",
        "spam item no me excludes its author, in the context blocks",
        "new item no it has no record, and such items are hidden",
        "troll account no me excludes troll, in the context blocks",
    ]
    assert table("check-visibility me --item spam --for-notifications")[1] == "spam item yes"

    status = table("status")
    assert any(row.startswith("items 6 20,000,000 ") for row in status)
    assert "An item with no record is hidden." in status
    assert table("bad-records --catalog items") == ["No records have been set aside."]


def test_accounts(publish):
    assert table("proof me --account c") == ["ACCOUNT COUNT WHO", "c 2 followed by a and b"]
    assert "Pass --fallback" in run("who-to-follow", "new")
    assert table("who-to-follow new --fallback")[1] == "c 2 popular, with 2 followers"
    publish("user,item\nd,x\n", "--graph", "shown")
    assert first_cells("who-to-follow me --active-within 1h --graph shown") == ["d"]

    rows = "id,hidden,unlisted\na,1,0\nb,0,0\na,0,0\nb,1,0\nc,0,1\n"
    report = json.loads(publish(rows, "--accounts", "--json"))
    assert [report[key] for key in ("catalog", "published", "hidden", "unlisted")] == [
        "accounts",
        3,
        1,
        1,
    ]
    assert table("check-visibility --account a --account b")[1:] == [
        "a account yes",
        "b account no its record says that it is hidden",
    ]
    assert first_cells("who-to-follow new --fallback") == ["a", "d"]


def test_a_bad_row_publishes_nothing_and_skipping_it_is_a_warning(publish, tmp_path):
    rows = "id,hidden,time\n" + "a,0,2020-01-01\n" * 20_000 + "b,1,2999-01-01\n"
    assert 'line 20002: time "2999-01-01" lies in the future' in publish(rows, "--items", status=1)
    assert "no record" in run("check-visibility", "--item", "a")
    done = run_forked(["publish", "rows.csv", "--items", "--skip-bad-rows", "--wait"], tmp_path)
    assert "Warning: The items of the 1 skipped row keep their earlier state." in done.stderr
    assert table("check-visibility --item a")[1] == "a item yes"


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ("--items --accounts", "--items is for records of items and --accounts for"),
        ("--items --graph g", "Give only one"),
        ("--accounts --context c", "Give only one"),
        ("--graph g --context c", "--graph is for events and --context for follows."),
        ("--items --speed 2", "Leave it out with --items"),
    ],
)
def test_flags_that_do_not_go_together(flags, problem):
    assert problem in run("publish", "rows.csv", *flags.split(), status=1)


def test_every_reason_has_its_own_words(capsys):
    reasons = Reason.values()[1:]
    print_visibility([VisibilityResult(item="x", reason=each) for each in reasons], "me")
    printed = capsys.readouterr().out
    assert len(set(printed.splitlines()[1:])) == len(reasons)
    assert "reason number" not in printed


def test_the_leaders_of_a_community_have_authors_where_any_is_known(capsys):
    print_leaders("ITEM", [Leader(id="x", weight=1, author="ann"), Leader(id="y", weight=0.5)])
    print_leaders("ACCOUNT", [Leader(id="ann", weight=1)])
    assert capsys.readouterr().out.splitlines() == [
        "ITEM  AUTHOR  WEIGHT",
        "x     ann     1",
        "y             0.5",
        "ACCOUNT  WEIGHT",
        "ann      1",
    ]
