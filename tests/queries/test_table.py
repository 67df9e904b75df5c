"""The table of queries agrees with the proto, and says the right thing about each request."""

import grpc
import pytest

from recservice.errors import InvalidInputError, RecServiceError
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.node.calls import PUBLIC, query_error
from recservice.queries.common.data import QueryData
from recservice.queries.items.recommend import recommend
from recservice.queries.specs import Cost, Route
from recservice.queries.table import QUERIES
from recservice.v1.answers_pb2 import Algorithm
from recservice.v1.queries_pb2 import Query, QueryResult, RecommendRequest, RecommendResponse
from tests.manual import blocks
from tests.oracle import Happened
from tests.support import add, scope_of

COMMUNITIES = {"algorithm": "ALGORITHM_COMMUNITIES"}


def test_the_table_has_just_the_queries_that_a_batch_can_carry():
    in_batch = {
        field.message_type: QueryResult.DESCRIPTOR.fields_by_number[field.number].message_type
        for field in Query.DESCRIPTOR.fields
    }
    assert {q.request.DESCRIPTOR: q.response.DESCRIPTOR for q in QUERIES.values()} == in_batch
    for name, query in QUERIES.items():
        assert PUBLIC.methods_by_name[name].input_type == query.request.DESCRIPTOR


def test_every_algorithm_in_the_proto_has_a_row_with_real_fields_and_an_example():
    rows = [(query, row) for query in QUERIES.values() for row in query.algorithms]
    assert {row.number for _, row in rows} == set(Algorithm.values())
    for query, row in rows:
        assert set(row.fields) <= set(query.request.DESCRIPTOR.fields_by_name)
        assert row.examples


@pytest.mark.parametrize(
    ("method", "fields", "cost", "route"),
    [
        ("SocialProof", {}, Cost.POINT, Route.BY_USER),
        ("Recommend", {}, Cost.POINT, Route.BY_USER),
        ("Recommend", {"algorithm": 999}, Cost.POINT, Route.BY_USER),
        ("Recommend", {"algorithm": "ALGORITHM_SALSA"}, Cost.WALK, Route.BY_USER),
        ("Recommend", {"blend": "home"}, Cost.WALK, Route.BY_USER),
        ("SimilarItems", {}, Cost.WALK, Route.BY_USER),
        ("SimilarItems", COMMUNITIES, Cost.POINT, Route.BY_USER),
        ("CircleOfTrust", {}, Cost.WALK, Route.WHOLE_GRAPH),
        ("SimilarUsers", {}, Cost.WALK, Route.WHOLE_GRAPH),
        ("SimilarUsers", COMMUNITIES, Cost.POINT, Route.BY_USER),
        ("WhoToFollow", {}, Cost.WALK, Route.WHOLE_GRAPH_OR_USER),
        ("WhoToFollow", {"blend": "people"}, Cost.WALK, Route.WHOLE_GRAPH_OR_USER),
        ("WhoToFollow", {"source": "SOURCE_ON_DEMAND"}, Cost.WALK, Route.WHOLE_GRAPH),
        ("WhoToFollow", {"source": "SOURCE_PRECOMPUTED"}, Cost.POINT, Route.BY_USER),
        ("WhoToFollow", COMMUNITIES, Cost.POINT, Route.BY_USER),
        ("Affinity", {}, Cost.POINT, Route.BY_USER),
    ],
)
def test_a_requests_cost_and_route(method, fields, cost, route):
    query = QUERIES[method]
    request = query.request(**fields)
    assert (query.cost_of(request), query.route_of(request)) == (cost, route)


@pytest.mark.parametrize(
    ("method", "fields", "message"),
    [
        ("Recommend", {"salsa": {"walks": 1}}, "salsa needs the algorithm salsa."),
        ("Recommend", {"model": "m"}, "model needs the algorithm communities."),
        ("SimilarItems", {"account": "a"}, "account needs the algorithm communities."),
        ("SimilarUsers", COMMUNITIES | {"hubs": 1}, "hubs does not go with the algorithm communi"),
        ("SimilarItems", {"algorithm": "ALGORITHM_SALSA"}, "one of: ALGORITHM_SHARED_USERS, ALG"),
    ],
)
def test_a_field_that_the_algorithm_would_ignore_is_refused(method, fields, message):
    query = QUERIES[method]
    with pytest.raises(InvalidInputError, match=message):
        query.checked_algorithm(query.request(**fields))


@pytest.mark.parametrize("kind", [RecServiceError, *RecServiceError.__subclasses__()])
def test_a_failed_query_has_the_code_that_grpc_would_give(kind):
    error = kind.__new__(kind)
    assert query_error(error).code == grpc.StatusCode[kind.status].value[0]


def test_the_architecture_pages_algorithm_gets_exclusions_seen_items_and_pages_for_nothing():
    [block] = [each for each in blocks("python") if each.heading == "Adding an algorithm"]
    exec(block.text, names := {})
    graph = RealtimeGraph(Retention(), GraphState({}))
    acts = {"heavy": "pqs", "a": "qrsx", "b": "qsx", "me": "s"}
    add(graph, [Happened(user, item) for user, items in acts.items() for item in items])
    data = QueryData(
        scope_of([("me", "heavy", 9.0), ("me", "a", 1.0), ("me", "b", 1.0)]), graph.view
    )
    request, pages = RecommendRequest(user="me", limit=2, exclude=["x"]), []
    while not pages or request.cursor:
        response = RecommendResponse.FromString(recommend(names["by_headcount"], data, request))
        pages.append([(result.item, result.score) for result in response.results])
        request.cursor = response.next_cursor
    assert pages == [[("q", 3), ("p", 1)], [("r", 1)]]
