"""What release 0.1 knew and did not know, for the tests with a played node and with a real one.

In their snapshot, every fan follows `star`, who follows `idol`.
"""

import grpc
import pytest

from recservice import (
    UpgradeNeededError,
    check_visibility_query,
    describe_community_query,
    recommend_query,
    similar_items_query,
    social_proof_query,
    who_to_follow_query,
)
from recservice.node.calls import request_in
from recservice.v1.events_pb2 import PublishRequest
from recservice.v1.status_pb2 import ListBadRecordsRequest

FANS = [f"fan {n}" for n in range(40)]
FOLLOWS = [*((fan, "star") for fan in FANS), ("star", "idol")]

# The field numbers of every message that a request could hold. tests/upgrade compares this table
# with the release itself.
OLD_FIELDS = {
    "SocialProofRequest": {*range(1, 11), 16},
    "RecommendRequest": {*range(1, 27)},
    "Salsa": {*range(1, 6)},
    "SimilarItemsRequest": {*range(1, 16), *range(18, 23)},
    "CircleOfTrustRequest": {*range(1, 7)},
    "Walk": {*range(1, 5)},
    "WhoToFollowRequest": {*range(1, 15)},
    "SimilarUsersRequest": {*range(1, 14)},
    "AffinityRequest": {*range(1, 8)},
    "CommunityVectorRequest": {*range(1, 7)},
    "DescribeCommunityRequest": {*range(1, 5)},
    "BatchRequest": {1},
    "Query": {*range(1, 10)},
    "PublishRequest": {*range(1, 6)},
    "Event": {*range(1, 6)},
    "Follow": {1, 2, 4, 5, 6},
    "EraseRequest": {1, 2, 3},
    "StatusRequest": set(),
    "ListBadRecordsRequest": {*range(1, 5)},
    "AddStandingQueryRequest": {1, 2},
    "StandingQuery": {*range(1, 9)},
    "Trigger": {1, 2, 3},
    "Requirement": {1, 2, 3},
    "Output": {1, 2},
    "GetStandingQueryRequest": {1},
    "ListStandingQueriesRequest": set(),
    "RemoveStandingQueryRequest": {1},
    "SubscribeRequest": {*range(1, 5)},
    "BacktestRequest": {1, 2},
}

# Each request comes with the name that its refusal begins with.
NEW_QUERIES = [
    ("filter", recommend_query("fan 0", no_tags=["spam"])),
    ("order", recommend_query("fan 0", order="newest")),
    ("seen_graphs", recommend_query("fan 0", seen_graphs=["engagements"])),
    ("accounts", social_proof_query("fan 0", accounts=["idol"])),
    ("filter", similar_items_query("show", max_per_author=1)),
    ("fallback", who_to_follow_query("fan 0", fallback=True)),
    ("active_within", who_to_follow_query("fan 0", active_within="1h", graph="engagements")),
    ("filter", describe_community_query(0, no_tags=["spam"])),
    ("CheckVisibility", check_visibility_query("fan 0", items=["show"])),
]
NEW_CALLS = [
    ("items", PublishRequest(items=[{"id": "other show", "hidden": True}])),
    ("accounts", PublishRequest(accounts=[{"id": "troll", "hidden": True}])),
    ("catalog", PublishRequest(catalog="items", wait=True)),
    ("catalog", ListBadRecordsRequest(catalog="items")),
]
NEW_REQUESTS = [*((name, request_in(query)) for name, query in NEW_QUERIES), *NEW_CALLS]


def send(client, request):
    return client.call(request.DESCRIPTOR.name.removesuffix("Request"), request)


def items_of_fans(client):
    """Each distinct answer that the fans get. They are spread over all partitions."""
    return {tuple(sorted(each.item for each in client.recommend(fan).results)) for fan in FANS}


def check_all_that_is_new_is_refused(client, old_address):
    """`star` must have acted on "show"."""
    for name, request in NEW_REQUESTS:
        with pytest.raises(UpgradeNeededError, match=f"^{name} cannot .* {old_address} is of"):
            send(client, request)
    old_query = recommend_query("fan 0", limit=5, window="1h", fallback=True)
    results = client.batch(each for _, query in NEW_QUERIES for each in (query, old_query))
    for (name, _), refused, answered in zip(NEW_QUERIES, results[::2], results[1::2], strict=True):
        assert refused.error.code == grpc.StatusCode.FAILED_PRECONDITION.value[0]
        assert refused.error.message.startswith(f"{name} cannot be used yet")
        assert [each.item for each in answered.recommend.results] == ["show"]
    assert client.batch([NEW_QUERIES[0][1]])[0].HasField("error")  # No share is left to send.
    assert items_of_fans(client) == {("show",)}
    assert client.list_bad_records(graph="engagements") == []


def check_all_that_is_new_works(client):
    """Some node must have the whole graph."""
    for _, request in NEW_CALLS:
        send(client, request)
    results = client.batch(query for _, query in NEW_QUERIES)
    # The snapshot has no communities, so that one query gets as far as a node and fails there.
    [failed] = [each.error.message for each in results if each.HasField("error")]
    assert "derive communities" in failed
    assert [each.item for each in results[1].recommend.results] == ["show"]
    assert client.social_proof("fan 0", accounts=["idol"]).results[0].count == 1
    assert client.check_visibility("fan 0", items=["show"]).results[0].visible
