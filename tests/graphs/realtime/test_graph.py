import gc
import weakref

import pytest

from recservice.errors import InvalidInputError
from recservice.graphs.realtime.checkpoint import Checkpoint
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from tests.oracle import Happened
from tests.support import add, flip_bit, items_of


def numbered(start, end):
    return [Happened("a", str(n), time_ms=n) for n in range(start, end)]


def filler(count):
    return [Happened("someone else", "something")] * count


@pytest.mark.parametrize("between", [0, 1, 5, 23])
@pytest.mark.parametrize("retraction_first", [False, True])
def test_a_cancelled_event_never_comes_back_as_the_window_moves(
    retraction_first, between, tmp_path
):
    graph = RealtimeGraph(Retention(25), GraphState({}))
    first, second = Happened("a", "x", time_ms=5), Happened("a", "x", time_ms=5, retract=True)
    if retraction_first:
        first, second = second, first
    add(graph, [first, *filler(between), second])
    checkpoint = Checkpoint(tmp_path, "log")
    for step in range(40):
        assert items_of(graph.view, "a") == set()
        checkpoint.save(graph.state, "id")
        assert items_of(RealtimeGraph(Retention(25), checkpoint.load()[0]).view, "a") == set()
        add(graph, filler(1), step)


def test_age_seals_and_drops_segments_without_any_new_event():
    graph = RealtimeGraph(Retention(max_age_ms=1000), GraphState({}))
    add(graph, [Happened("a", "early", time_ms=0)], now_ms=0)
    graph.expire(100)
    add(graph, [Happened("a", "late", time_ms=500)], now_ms=500)
    graph.expire(1000)
    assert (items_of(graph.view, "a"), graph.view.horizon_ms) == ({"early", "late"}, None)
    graph.expire(1001)
    assert (items_of(graph.view, "a"), graph.view.horizon_ms) == ({"late"}, 0)
    graph.expire(1501)
    assert (graph.view.segments, graph.view.horizon_ms, graph.view.newest_ms) == ((), 500, 500)


def test_memory_stays_flat_on_a_stream_of_ever_new_ids():
    graph, sizes, segments = RealtimeGraph(Retention(2000), GraphState({})), [], weakref.WeakSet()
    for start in range(10**6, 10**6 + 40_000, 100):
        ids = range(start, start + 100)
        add(graph, [Happened(f"u{n}", f"i{n}", f"a{n}", n, n % 9 == 0) for n in ids])
        sizes.append(sum(segment.size_bytes for segment in graph.view.segments))
        segments.update(graph.view.segments)
    gc.collect()
    assert max(sizes[200:]) < 1.02 * max(sizes[:40])
    assert set(segments) == set(graph.view.segments)


def test_the_open_segment_stays_a_few_pieces():
    graph = RealtimeGraph(Retention(), GraphState({}))
    for event in numbered(0, 1000):
        add(graph, [event])
        assert len(graph.view.segments) <= 10
    assert len(items_of(graph.view, "a")) == 1000


@pytest.mark.parametrize(("prefix", "sealed"), [("", []), ("item-", [200, 200])])
def test_a_segment_ends_early_if_it_has_many_text_ids(monkeypatch, prefix, sealed):
    monkeypatch.setattr("recservice.graphs.realtime.graph._MAX_NAME_TABLE_BYTES", 150 * 15)
    graph = RealtimeGraph(Retention(), GraphState({}))
    for start in range(0, 500, 100):
        add(graph, [Happened("a", f"{prefix}{n}") for n in range(start, start + 100)])
    assert [segment.received for segment in graph.state.sealed] == sealed


def saved_graph(folder):
    graph, checkpoint = RealtimeGraph(Retention(30), GraphState({})), Checkpoint(folder, "log")
    for start in range(0, 60, 10):
        add(graph, numbered(start, start + 10))
        checkpoint.save(graph.state, "id")
    return sorted(folder.glob("*.segment"))


def test_a_checkpoint_holds_only_the_window(tmp_path):
    assert len(saved_graph(tmp_path)) == 10
    state, _, _, damage, _ = Checkpoint(tmp_path, "log").load()
    assert (state.horizon_ms, damage) == (29, None)
    assert items_of(RealtimeGraph(Retention(30), state).view, "a") == set(map(str, range(30, 60)))


def test_a_checkpoint_is_used_up_to_its_first_damaged_segment(tmp_path):
    files = saved_graph(tmp_path)
    flip_bit(files[2])
    state, _, _, damage, _ = Checkpoint(tmp_path, "log").load()
    assert str(files[2]) in str(damage)
    assert items_of(RealtimeGraph(Retention(30), state).view, "a") == set(map(str, range(30, 36)))


def test_a_checkpoint_of_another_log_is_refused_and_kept(tmp_path):
    files = saved_graph(tmp_path)
    with pytest.raises(InvalidInputError, match="holds events from log, not from another"):
        Checkpoint(tmp_path, "another").load()
    assert all(file.exists() for file in files)
