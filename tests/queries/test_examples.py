"""Small cases whose answers can be checked by eye."""

from datetime import timedelta

import pytest
from google.protobuf.timestamp_pb2 import Timestamp

from recservice.errors import InvalidInputError
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.queries.common.data import QueryData
from recservice.queries.table import run_query
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse
from tests.oracle import Happened, plain
from tests.support import add, scope_of, unchecked


def ask(follows, events, run=run_query, **fields):
    graph = RealtimeGraph(Retention(), GraphState({}))
    add(graph, [Happened(*event) for event in events])
    request = RecommendRequest(**{"user": "me"} | fields)
    return plain(
        RecommendResponse.FromString(run(QueryData(scope_of(follows), graph.view), request))
    )


def test_each_influencer_adds_its_weight_times_its_best_event_once():
    events = [("a", "x", "like", 2000), ("a", "x", "repost", 1000), ("b", "x", "like", 0)]
    results = ask(
        [("me", "a", 2.0), ("me", "b", 8.0)],
        events,
        action_weights={"repost": 6},
        half_life=timedelta(seconds=1),
    )
    assert results == [("x", 2, [("b", "like", 0), ("a", "like", 2000)], 2 * 6 / 2 + 8 / 4)]


def test_ties_go_to_numbers_ascending_and_then_to_text_by_bytes():
    items = ["b", "10", "B", "9", "09", "é"]
    results = ask([("me", "a")], [("a", item) for item in items])
    assert [result[0] for result in results] == ["9", "10", "09", "B", "b", "é"]


def test_bounds_finer_than_a_millisecond_are_exact():
    events = [("a", str(time_ms), "like", time_ms) for time_ms in range(4)]
    results = ask([("me", "a")], events, since=Timestamp(nanos=1), until=Timestamp(nanos=2_000_001))
    assert [result[0] for result in results] == ["1", "2"]


def test_a_very_busy_influencer_and_a_very_popular_item_are_counted_in_full():
    fans = [str(n) for n in range(3000)]
    events = [(fan, "hit") for fan in fans] + [("0", f"item {n}") for n in range(20_000)]
    results = ask([("me", fan) for fan in fans], events, unchecked, limit=10**6, proof_limit=10**6)
    assert len(results) == 20_001
    assert results[0] == ("hit", 3000, [(fan, "engage", 0) for fan in fans], 3000)


def test_a_segment_takes_any_number_of_actions():
    events = [("a", "x", f"action {n}", n) for n in range(1000)]
    assert ask([("me", "a")], events, actions=["action 700"])[0][2] == [("a", "action 700", 700)]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"user": ""}, "user has 0 bytes"),
        ({"user": "é" * 257}, "user has 514 bytes"),
        ({"exclude": [""]}, "items to exclude has 0 bytes"),
        ({"since": {"seconds": 2}, "until": {"seconds": 1}}, "since lies after until"),
        ({"since": {"seconds": 2**62}}, "since is not a time"),
        ({"window": {"seconds": 1}, "until": {}}, "window cannot be combined"),
        ({"window": {"seconds": -1}}, "window must be longer than zero"),
        ({"half_life": {}}, "half_life must be longer than zero"),
        ({"action_weights": {"like": float("nan")}}, "'like' has nan"),
        ({"action_weights": {"like": -1}}, "'like' has -1"),
    ],
)
def test_a_wrong_request_is_refused_by_field(fields, message):
    with pytest.raises(InvalidInputError, match=message):
        ask([("me", "a")], [], **fields)
