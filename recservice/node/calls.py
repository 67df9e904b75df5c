"""What the calls of a node and of a proxy have in common."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from recservice.errors import InvalidInputError, RecServiceError
from recservice.internal.v1 import node_pb2
from recservice.limits import MAX_BATCH
from recservice.node.request_limits import within_limit
from recservice.v1 import service_pb2
from recservice.v1.accounts_pb2 import (
    SOURCE_PRECOMPUTED,
    CircleOfTrustRequest,
    SimilarUsersRequest,
    WhoToFollowRequest,
)
from recservice.v1.answers_pb2 import ALGORITHM_COMMUNITIES, ALGORITHM_SALSA
from recservice.v1.communities_pb2 import (
    AffinityRequest,
    CommunityVectorRequest,
    DescribeCommunityRequest,
)
from recservice.v1.queries_pb2 import (
    BatchRequest,
    Query,
    QueryError,
    RecommendRequest,
    SimilarItemsRequest,
    SocialProofRequest,
)

PUBLIC = service_pb2.DESCRIPTOR.services_by_name["RecService"]
INTERNAL = node_pb2.DESCRIPTOR.services_by_name["NodeService"]

QUERIES: dict[str, Any] = {
    "SocialProof": SocialProofRequest,
    "Recommend": RecommendRequest,
    "SimilarItems": SimilarItemsRequest,
    "CircleOfTrust": CircleOfTrustRequest,
    "WhoToFollow": WhoToFollowRequest,
    "SimilarUsers": SimilarUsersRequest,
    "Affinity": AffinityRequest,
    "CommunityVector": CommunityVectorRequest,
    "DescribeCommunity": DescribeCommunityRequest,
}
"""The request of each method that a Batch can carry too."""
WALKS = CircleOfTrustRequest, WhoToFollowRequest, SimilarUsersRequest
"""Those that may need every partition."""


class Call(Protocol):
    def __call__(self, data: bytes, deadline: float) -> bytes:
        """From a request, and the `time.monotonic()` by which it must be done, to the response."""


Stream = Callable[[bytes, Callable[[], bool]], Iterator[bytes]]
"""From a request, and a test of whether the caller is still there, to the responses."""

_WITH_ALGORITHMS = RecommendRequest, SimilarItemsRequest, WhoToFollowRequest, SimilarUsersRequest
_ABOUT_MODELS = AffinityRequest, CommunityVectorRequest, DescribeCommunityRequest

_M = TypeVar("_M", bound=Message)

_MAX_WAIT_S = 3600


def parse(kind: type[_M], data: bytes) -> _M:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise InvalidInputError(f"The request is not a valid {kind.__name__}.") from None


def queries_in(batch: bytes) -> Sequence[Query]:
    queries = parse(BatchRequest, batch).queries
    within_limit("Queries in a batch", len(queries), MAX_BATCH)
    return queries


def request_in(query: Query) -> Any:
    """None for an empty query."""
    kind = query.WhichOneof("request")
    return getattr(query, kind) if kind else None


def walks_follows(request: object) -> bool:
    is_stored = isinstance(request, WhoToFollowRequest) and request.source == SOURCE_PRECOMPUTED
    return isinstance(request, WALKS) and not (is_stored or uses_model(request))


def walks_events(request: object) -> bool:
    if isinstance(request, RecommendRequest):
        return request.algorithm == ALGORITHM_SALSA or bool(request.blend)
    return isinstance(request, SimilarItemsRequest) and not uses_model(request)


def uses_model(request: object) -> bool:
    """Then any node that holds the user can answer, and nothing is walked."""
    if isinstance(request, _WITH_ALGORITHMS):
        return request.algorithm == ALGORITHM_COMMUNITIES
    return isinstance(request, _ABOUT_MODELS)


def sooner(deadline: float) -> float:
    """Give up a little before the caller does, so that it hears why."""
    now = time.monotonic()
    return now + min(0.9 * (deadline - now), _MAX_WAIT_S)


def failure(error: RecServiceError) -> QueryError:
    return QueryError(code=grpc.StatusCode[error.status].value[0], message=str(error))
