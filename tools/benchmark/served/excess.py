"""A request past each limit."""

from collections.abc import Iterator

from recservice import limits
from recservice.v1.accounts_pb2 import WhoToFollowRequest
from recservice.v1.events_pb2 import PublishRequest
from recservice.v1.queries_pb2 import RecommendRequest, SocialProofRequest
from recservice.v1.standing_pb2 import AddStandingQueryRequest


def excesses() -> Iterator[tuple[str, bytes, str]]:
    """The method, the request, and part of the refusal."""
    empty, many = b"\x0a\x00", list(map(str, range(limits.MAX_LISTED_IDS + 1)))
    actions = many[: limits.MAX_LISTED_ACTIONS + 1]
    event = PublishRequest(events=[{}]).SerializeToString()
    yield "Publish", bytes(limits.MAX_REQUEST_BYTES + 1), "limit of 16,777,216"
    yield "Publish", event * (limits.MAX_REQUEST_BYTES // len(event)), "Records in a call"
    yield "Recommend", empty * limits.MAX_QUERY_BYTES, "Bytes in a request"
    yield "Batch", empty * (limits.MAX_BATCH + 1), "Queries in a batch"
    for method, request, refusal in (
        ("SocialProof", SocialProofRequest(user="1", items=many), "Entries in items"),
        ("Recommend", RecommendRequest(user="1", exclude=many), "Entries in exclude"),
        ("Recommend", RecommendRequest(user="1", actions=actions), "Entries in actions"),
        ("Recommend", RecommendRequest(user="1", limit=2**32 - 1), "limit of 10,000"),
        ("Recommend", RecommendRequest(user="1", proof_limit=2**32 - 1), "times proof_limit"),
        ("Recommend", RecommendRequest(user="1" * 513), "1 to 512"),
        (
            "Recommend",
            RecommendRequest(user="1", algorithm="ALGORITHM_SALSA", salsa={"length": 10**6}),
            "2,000,000",
        ),
        ("WhoToFollow", WhoToFollowRequest(user="1", walk={"steps": 10**9}), "walk.steps"),
        (
            "AddStandingQuery",
            AddStandingQueryRequest(query={"name": "q", "trigger": {"actions": actions}}),
            "limit is 256",
        ),
    ):
        yield method, request.SerializeToString(), refusal
