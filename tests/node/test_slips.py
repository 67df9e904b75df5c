"""Single slips on the embedded log, with the exact outcome. `tests/slips` tries random ones."""

import socket
import sqlite3
from contextlib import closing

import pytest

from recservice import Event, Follow
from recservice.times import from_ms, now_ms
from tests import clocks
from tests.node.kafka.support import items, problem, publish
from tests.support import build, eventually, flip_bit, run

BLOCKS = "[contexts.blocks]\nexcluding = true\n"


@pytest.fixture(autouse=True)
def _snapshot(tmp_path):
    build(tmp_path / "snapshots", [("me", "a"), ("me", "troll")], as_of_ms=0)


@pytest.fixture
def clock(tmp_path, monkeypatch):
    monkeypatch.setenv(clocks.VARIABLE, str(tmp_path / "clock"))
    return clocks.Clock(tmp_path / "clock")


def window(max_events, delete_after="1d"):
    log = f'[embedded_log]\ndelete_after = "{delete_after}"\n'
    return f"{log}[graphs.engagements]\nmax_events = {max_events}\n"


def first_in_log(tmp_path):
    with closing(sqlite3.connect(tmp_path / "data/log.sqlite")) as log:
        return log.execute("SELECT min(start_offset) FROM batches").fetchone()[0]


def refusal(tmp_path, *flags):
    """What `--check` says of a start that it fails."""
    return run("serve", "--listen", "127.0.0.1:0", *flags, "--check", cwd=tmp_path, status=1)


def test_a_window_lowered_by_mistake_comes_back_and_one_lowered_on_purpose_goes(serve, tmp_path):
    server, client = serve(config=window(5000))
    for start in range(0, 5000, 500):
        publish(client, start, start + 500, wait=True)
    server.stop()
    server, client = serve(config=window(500))
    assert items(client) == list(range(4500, 5000))
    assert "max_events or max_age drops events" in problem(client, "window of")
    server.stop()
    server, client = serve(config=window(5000))
    assert (items(client), client.status().problems) == (list(range(5000)), [])
    server.stop()
    serve(config=window(500, delete_after="200ms"))
    eventually(lambda: first_in_log(tmp_path) == 4500)


def test_a_brief_step_of_the_clock_changes_no_answer(serve, clock):
    _, client = serve(config='[graphs.engagements]\nmax_age = "1d"\n')
    publish(client, 0, 10, wait=True)
    clock.set(2 * clocks.DAY_MS)
    publish(client, 10, 20, wait=True)
    assert "stepped ahead by 2d" in problem(client, "the clock")
    assert items(client) == list(range(20))
    assert client.status().graphs[0].fresh_as_of.ToMilliseconds() <= now_ms()


def test_what_was_published_under_a_wrong_clock_spoils_nothing_afterwards(serve, clock):
    server, client = serve()
    publish(client, 0, 1, wait=True)
    clock.set_for_good(365 * clocks.DAY_MS, client)
    next_year = from_ms(now_ms() + 365 * clocks.DAY_MS)
    client.publish([Event("b", 1, time=next_year)], wait=True)
    client.publish_follows([Follow("me", "b", time=next_year)], wait=True)
    clock.set_for_good(0, client)
    server.stop()
    _, client = serve()
    assert "offset 0 of recservice.contexts.follows" in problem(client, "clocks of context")
    client.publish_follows([Follow("me", "b", retract=True)], wait=True)
    assert [(r.item, r.score) for r in client.recommend("me", half_life="1h").results] == [
        ("0", pytest.approx(1))
    ]


def test_blocks_outlive_forgotten_settings_until_they_are_lifted_on_purpose(serve, tmp_path):
    server, client = serve(config=BLOCKS)
    client.publish([Event("troll", 1)], wait=True)
    client.publish_follows([Follow("me", "troll")], context="blocks", wait=True)
    server.kill()
    assert "The context blocks has held blocks" in refusal(tmp_path)
    server, client = serve(ready=False)
    assert "Pass the right --config" in problem(client, "Refused")
    assert not client.status().ready
    server.stop()
    assert items(serve(config=BLOCKS.replace("true", "false"))[1]) == [1]


def test_a_removed_graph_is_reported_until_it_is_deleted(serve, tmp_path):
    server, client = serve(config="[graphs.visits]\n")
    publish(client, 0, 7, graph="visits", wait=True)
    server.stop()
    server, client = serve()
    assert "recservice delete-graph visits" in problem(client, "unused graphs")
    assert "Another server" in run("delete-graph", "visits", cwd=tmp_path, status=1)
    server.stop()
    assert "in use" in run("delete-graph", "engagements", cwd=tmp_path, status=1)
    assert "7 records" in run("delete-graph", "visits", cwd=tmp_path)
    assert first_in_log(tmp_path) is None
    assert not (tmp_path / "data/graphs/visits").exists()


@pytest.mark.parametrize(
    ("file", "remedy"),
    [
        ("erasures/tally.json", "delete it"),
        ("contexts/follows/tally.json", "delete it"),
        ("coordination.json", "add the queries again"),
        ("log.sqlite", "Restore it from a backup"),
    ],
)
def test_the_check_fails_on_a_damaged_file_and_gives_the_remedy(serve, tmp_path, file, remedy):
    server, client = serve()
    client.add_standing_query({"name": "q", "trigger": {}})
    client.publish_follows([Follow("me", "b")], wait=True)
    client.erase(items=[1], wait=True)
    server.stop()
    flip_bit(tmp_path / "data" / file, at=10)
    before = {path: path.read_bytes() for path in tmp_path.glob("data/**/*") if path.is_file()}
    said = " ".join(refusal(tmp_path).split())
    assert file in said
    assert remedy in said
    assert before == {p: p.read_bytes() for p in tmp_path.glob("data/**/*") if p.is_file()}


def test_a_damaged_store_of_bad_records_is_made_anew(serve, tmp_path):
    server, _ = serve()
    server.stop()
    flip_bit(tmp_path / "data/erasures/set-aside.sqlite", at=10)
    (tmp_path / "data/graphs/engagements/set-aside.sqlite").write_bytes(b"")
    _, client = serve()
    assert (client.status().problems, client.list_bad_records(erasures=True)) == ([], [])


def test_the_check_fails_on_a_port_that_is_taken(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert f"Cannot listen on {address}" in refusal(tmp_path, "--http", address)


def test_a_damaged_version_is_not_replaced_by_one_without_its_blocks(serve, tmp_path):
    snapshots, blocks = tmp_path / "snapshots", [("me", "troll")]
    build(snapshots, blocks, context="blocks")
    component = build(snapshots, blocks, context="blocks", excluding=True).component
    server, _ = serve()
    server.stop()
    flip_bit(snapshots / "components" / component.folder / "00000.part")
    _, client = serve(ready=False)
    assert "has held blocks" in problem(client, "version 2: Refused")
    assert not client.status().ready
