"""The commands, as a user types them."""

import json
import os
import signal
import subprocess
import sys

import pytest

from recservice.times import now_ms
from tests.support import run
from tools.processes import RECSERVICE, free_port


@pytest.fixture
def client(serve, tmp_path, monkeypatch):
    (tmp_path / "follows.csv").write_text("follower,followee\nme,a\nme,b\nme,b\nme,me\n")
    report = run("build", "follows.csv", cwd=tmp_path)
    assert "Dropped 1 repeat and 1 self-follow" in report
    assert "1 user, 2 edges, 16 partitions" in report
    server, client = serve()
    monkeypatch.setenv("RECSERVICE_SERVER", server.address)
    return client


def test_from_files_to_answers(client):
    rows = "a 007 1000 like\nb 007 2000 reply\nb [red]\x1b[2J 1000 like\n"
    rows += "me seen 1 like\na seen 1 like\n"
    printed = run("publish", "-", "--columns", "user,item,time,action", "--wait", input=rows)
    assert "Published 5 events to engagements, dated 1970-01-01T00:00:01Z to" in printed
    assert run("recommend", "me", "--proof-limit", 1).splitlines() == [
        "ITEM          SCORE  BECAUSE",
        "007           2      b (reply, 1970-01-01T00:33:20Z) and 1 more",
        r"[red]\x1b[2J  1      b (like, 1970-01-01T00:16:40Z)",
    ]
    flags = ["--action-weight", "like=4", "--half-life", "1000s", "--limit", 1, "--json"]
    assert json.loads(run("recommend", "me", *flags))["results"][0]["score"] == 4 / 2 + 1
    proved = json.loads(run("proof", "me", "7", "007", "--since", "1970-01-01T00:20", "--json"))
    assert [(r["item"], r["count"]) for r in proved["results"]] == [("7", 0), ("007", 1)]
    assert json.loads(run("status", "--json"))["graphs"][0]["events"] == "5"
    assert "The server has: engagements" in run("recommend", "me", "--graph", "g", status=1)
    assert "is not a span" in run("recommend", "me", "--window", "soon", status=1)


def test_a_bad_row_late_in_a_file_publishes_nothing_unless_skipped(client, tmp_path):
    file = tmp_path / "events.csv"
    file.write_text("user,item,time\n" + "a,x,2020-01-01\n" * 50_000 + "a,y,2999-01-01\n")
    assert "events.csv, line 50002" in run("publish", file, status=1)
    client.publish([], wait=True)
    assert client.status().graphs[0].events == 0
    report = json.loads(run("publish", file, "--skip-bad-rows", "--wait", "--json"))
    assert (report["published"], sum(report["input"]["skipped"].values())) == (50_000, 1)
    assert client.status().graphs[0].events == 50_000


def test_rows_without_times_take_effect_in_their_order(client):
    rows = "user,item,retract\na,on,0\na,on,1\na,on,0\na,off,1\na,off,0\na,off,1\n"
    assert "6 rows had no time" in run("publish", "-", "--wait", input=rows)
    assert [result.item for result in client.recommend("me").results] == ["on"]


def test_a_replay_keeps_the_spacing_and_happens_now(client):
    started_ms, rows = now_ms(), "user,item,time\na,2,1060\na,1,1000\na,3,1090\n"
    run("publish", "-", "--speed", 100, "--wait", input=rows)
    times = [r.influencers[0].time.ToMilliseconds() for r in client.recommend("me").results]
    assert [time - times[0] for time in times] == [0, 600, 900]
    assert started_ms <= times[0] <= times[2] <= now_ms()


def test_a_bad_row_builds_nothing_unless_skipped(tmp_path):
    (tmp_path / "f.csv").write_text("user,influencer,weight\na,b,1\na,c,high\n")
    assert 'f.csv, line 3: weight "high"' in run("build", "f.csv", cwd=tmp_path, status=1)
    assert "holds no snapshot" in run("snapshots", "list", cwd=tmp_path, status=1)
    assert not list(tmp_path.glob("snapshots/components/*"))
    report = json.loads(run("build", "f.csv", "--skip-bad-rows", "--json", cwd=tmp_path))
    assert (report["version"], report["edges"], report["input"]["rows"]) == (1, 1, 1)


def test_serve_says_how_to_make_a_missing_snapshot(tmp_path):
    assert "recservice build FILE --out snapshots" in run("serve", cwd=tmp_path, status=1)


def test_commands_that_only_call_a_server_load_no_engine():
    script = "import sys, recservice.cli.main; print({'numpy', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_the_demo_tells_its_story_and_can_keep_serving(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    command = [*RECSERVICE, "demo", "--serve", "--listen", address]
    scratch = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=scratch) as demo:
        try:
            story = []
            for line in demo.stdout:
                story.append(line.split())
                if "recservice status" in line:
                    break
            assert [row[1] for row in story if row[:1] == ["river-is-rising"]] == [
                "1",
                "4",
                "1",
                "2",
            ]
            assert ["Tell", "otter", "of", "river-is-rising:"] in [row[:4] for row in story]
            told = [" ".join(row) for row in story]
            posts = [row[0] for row in story if row[1:2] in (["heron"], ["wren"], ["badger"])]
            timeline = ["eel-season", "worm-recipes", "moss-for-sale", "best-pools"]
            assert posts[-6:] == [*timeline, "eel-season", "worm-recipes"]
            assert [line for line in told if line.startswith(("free-fish", "secret-tunnel"))] == [
                "free-fish item no otter excludes its author, in the context blocks",
                "secret-tunnel item no it is for its author's followers, and otter is not one",
            ]
            assert any(line.startswith("bridge-is-open stoat 1 lynx (like") for line in told)
            assert "mole 2 followed by badger and wren" in told
            assert "heron 4 popular, with 4 followers" in told
            assert "fishing-at-dawn" in run("recommend", "otter", "--server", address)
        finally:
            demo.send_signal(signal.SIGTERM)
    assert (demo.returncode, list(tmp_path.iterdir())) == (0, [])
