from datetime import timedelta

from recservice.graphs.network.erased import Erased
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.kernels.id_set import IdSet
from recservice.node.popularity_cache import PopularityCache
from recservice.queries.common.data import QueryData
from recservice.queries.common.paging import MAX_SERVED
from recservice.queries.table import run_query
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse
from tests.oracle import Happened
from tests.support import add, eventually, scope_of, texts


def large_graph():
    graph = RealtimeGraph(Retention(200_000), GraphState({}))
    add(graph, [Happened(str(n), str(n % 6000 if n % 2 else 0), time_ms=n) for n in range(60_000)])
    add(graph, [Happened("star", str(n)) for n in range(6000)])
    return graph


def test_a_large_graphs_count_is_shared_then_renewed_but_erased_items_go_at_once():
    graph, popularity, scope = large_graph(), PopularityCache(), scope_of([])

    def top(now_ms, scope=scope, **fields):
        request = RecommendRequest(fallback=True, limit=1, **fields)
        answer = run_query(QueryData(scope, graph.view, now_ms, cached_count=popularity), request)
        response = RecommendResponse.FromString(answer)
        [result] = response.results
        return result.item, result.count, response.popular_as_of.ToMilliseconds()

    assert top(1) == ("0", 30_001, 1)
    add(graph, [Happened(str(n), "new") for n in range(40_000)])
    assert top(2, Scope(scope.context, Erased(IdSet(), IdSet().with_ids(texts(["0"]))))) == (
        "1",
        11,
        1,
    )
    assert top(60_000, window=timedelta(seconds=1)) == ("0", 500, 60_000)
    assert top(60_001, window=timedelta(seconds=1))[2] == 60_000
    eventually(lambda: top(3) == ("new", 40_000, 3))


def test_a_cursor_is_bounded_and_the_list_says_where_it_is_cut():
    view, scope, served = large_graph().view, scope_of([("me", "star")]), []
    request = RecommendRequest(user="me", limit=1000)
    while not served or request.cursor:
        response = RecommendResponse.FromString(run_query(QueryData(scope, view), request))
        served += [result.item for result in response.results]
        request.cursor = response.next_cursor
        assert len(request.cursor) <= 11 * MAX_SERVED
    assert (served, response.truncated) == (list(map(str, range(6000))), True)
