"""The blocking client."""

import time
from collections.abc import Iterable, Iterator
from typing import Any, Self, Unpack, cast

import grpc
from google.protobuf.message import Message

from recservice.client import account_requests, community_requests, connection, requests
from recservice.client.account_requests import (
    CircleOfTrustOptions,
    SimilarUsersOptions,
    WhoToFollowOptions,
)
from recservice.client.community_requests import (
    AffinityOptions,
    CommunityVectorOptions,
    DescribeCommunityOptions,
)
from recservice.client.connection import (
    DEFAULT_TIMEOUT_S,
    DEFAULT_WAIT_S,
    MIN_STATUS_S,
    READY_POLL_S,
    Credentials,
)
from recservice.client.query_files import QuerySource, standing_query
from recservice.client.requests import (
    Event,
    Follow,
    RecommendOptions,
    SimilarItemsOptions,
    SocialProofOptions,
)
from recservice.fields import Id
from recservice.v1.accounts_pb2 import (
    CircleOfTrustResponse,
    SimilarUsersResponse,
    WhoToFollowResponse,
)
from recservice.v1.communities_pb2 import (
    AffinityResponse,
    CommunityVectorResponse,
    DescribeCommunityResponse,
)
from recservice.v1.queries_pb2 import (
    BatchRequest,
    Query,
    QueryResult,
    RecommendResponse,
    SimilarItemsResponse,
    SocialProofResponse,
)
from recservice.v1.standing_pb2 import (
    AddStandingQueryRequest,
    AddStandingQueryResponse,
    BacktestResponse,
    GetStandingQueryRequest,
    Registration,
    RemoveStandingQueryRequest,
    SubscribeRequest,
    SubscribeResponse,
)
from recservice.v1.status_pb2 import BadRecord, StatusResponse


class Client:
    """A connection to a server, which any number of threads may share.

    `address` defaults to RECSERVICE_SERVER, then to 127.0.0.1:7470. `timeout_s` is the deadline of
    each call. It uses TLS if the address begins with tls://, or a `ca_file` or a `cert_file` is
    given. Failures raise subclasses of RecServiceError.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        **credentials: Unpack[Credentials],
    ) -> None:
        self.address, self.timeout_s = connection.resolve(address), timeout_s
        self._channel, self._calls = connection.connect(grpc, self.address, credentials)

    def call(self, method: str, request: Message | bytes) -> Any:
        """Call any method by name, with its request as a message or already serialized."""
        with connection.translating_errors(self.address):
            return self._calls[method](request, timeout=self.timeout_s)

    def recommend(self, user: Id | None, **options: Unpack[RecommendOptions]) -> RecommendResponse:
        """The items that the user's influencers are acting on, best first.

        >>> client.recommend("grace", limit=5, window="1h", action_weights={"repost": 2})

        Or those that random walks from the user come to:

        >>> client.recommend("grace", algorithm="salsa", walks=2000)
        """
        request = requests.recommend_request(user, options)
        return cast(RecommendResponse, self.call("Recommend", request))

    def social_proof(
        self, user: Id | None, items: Iterable[Id], **options: Unpack[SocialProofOptions]
    ) -> SocialProofResponse:
        """For each item, in order, the user's influencers who acted on it."""
        request = requests.social_proof_request(user, items, options)
        return cast(SocialProofResponse, self.call("SocialProof", request))

    def similar_items(
        self, item: Id | None, **options: Unpack[SimilarItemsOptions]
    ) -> SimilarItemsResponse:
        """Items with much the same users, and some of those.

        >>> client.similar_items("post-17", measure="jaccard", min_users=2)
        """
        request = requests.similar_items_request(item, options)
        return cast(SimilarItemsResponse, self.call("SimilarItems", request))

    def circle_of_trust(
        self, user: Id | None, **options: Unpack[CircleOfTrustOptions]
    ) -> CircleOfTrustResponse:
        """The accounts that a random walk from the user, or from `users`, visits most."""
        request = account_requests.circle_of_trust_request(user, options)
        return cast(CircleOfTrustResponse, self.call("CircleOfTrust", request))

    def who_to_follow(self, user: Id, **options: Unpack[WhoToFollowOptions]) -> WhoToFollowResponse:
        """Accounts that the user might follow, with who follows them.

        >>> client.who_to_follow("grace", limit=5, algorithm="common-neighbours")
        """
        request = account_requests.who_to_follow_request(user, options)
        return cast(WhoToFollowResponse, self.call("WhoToFollow", request))

    def similar_users(
        self, user: Id | None, **options: Unpack[SimilarUsersOptions]
    ) -> SimilarUsersResponse:
        """Users who follow much the same accounts, with some of those."""
        request = account_requests.similar_users_request(user, options)
        return cast(SimilarUsersResponse, self.call("SimilarUsers", request))

    def affinity(self, user: Id, **options: Unpack[AffinityOptions]) -> AffinityResponse:
        """How well each of some `accounts`, or `items`, suits the user's interests, in order.

        >>> client.affinity("grace", items=["trend-1", "trend-2"], graph="trends").scores
        """
        request = community_requests.affinity_query(user, **options).affinity
        return cast(AffinityResponse, self.call("Affinity", request))

    def community_vector(
        self, **options: Unpack[CommunityVectorOptions]
    ) -> CommunityVectorResponse:
        """The communities of a `user`'s interests, of an `account`'s influence, or of an `item`."""
        request = community_requests.community_vector_query(**options).community_vector
        return cast(CommunityVectorResponse, self.call("CommunityVector", request))

    def describe_community(
        self, community: int, **options: Unpack[DescribeCommunityOptions]
    ) -> DescribeCommunityResponse:
        """The accounts and items that lead a community."""
        query = community_requests.describe_community_query(community, **options)
        return cast(
            DescribeCommunityResponse, self.call("DescribeCommunity", query.describe_community)
        )

    def batch(self, queries: Iterable[Query]) -> list[QueryResult]:
        """A result or an error for each query, in order. See `recommend_query`."""
        response = self.call("Batch", BatchRequest(queries=queries))
        return sorted(response.results, key=lambda result: result.index)

    def publish(
        self, events: Iterable[Event], *, graph: str | None = None, wait: bool = False
    ) -> int:
        """Returns the count once the events are durable; with `wait`, once queries see them.

        They go 10,000 to a call, and a call with an invalid event publishes none of its own.
        """
        count = 0
        for request in requests.publish_requests(events, graph, wait):
            count += self.call("Publish", request).count
        return count

    def publish_follows(
        self, follows: Iterable[Follow], *, context: str | None = None, wait: bool = False
    ) -> int:
        """As `publish`, for follows and unfollows.

        >>> client.publish_follows([Follow("grace", "spammer")], context="blocks")
        """
        calls = requests.follow_requests(follows, context, wait)
        return sum(self.call("Publish", request).count for request in calls)

    def erase(
        self, *, users: Iterable[Id] = (), items: Iterable[Id] = (), wait: bool = False
    ) -> None:
        """For good. Returns once that is durable; with `wait`, once no query shows them."""
        for request in requests.erase_requests(users, items, wait):
            self.call("Erase", request)

    def add_standing_query(
        self, query: QuerySource, *, replace: bool = False
    ) -> AddStandingQueryResponse:
        """Register a standing query: a message, a dict, or the path of a file. Returns once active.

        >>> client.add_standing_query({"name": "live", "trigger": {"actions": ["go-live"]}})
        """
        request = AddStandingQueryRequest(query=standing_query(query), replace=replace)
        return cast(AddStandingQueryResponse, self.call("AddStandingQuery", request))

    def get_standing_query(self, name: str) -> Registration:
        response = self.call("GetStandingQuery", GetStandingQueryRequest(name=name))
        return cast(Registration, response.registration)

    def list_standing_queries(self) -> list[Registration]:
        response = self.call("ListStandingQueries", b"")
        return list(response.registrations)

    def remove_standing_query(self, name: str) -> None:
        self.call("RemoveStandingQuery", RemoveStandingQueryRequest(name=name))

    def backtest(self, query: QuerySource, *, limit: int | None = None) -> BacktestResponse:
        """What a standing query would have emitted over the retained events."""
        request = requests.backtest_request(standing_query(query), limit)
        return cast(BacktestResponse, self.call("Backtest", request))

    def subscribe(
        self,
        name: str,
        *,
        cursor: str | None = None,
        only_new: bool = False,
        stop_at_end: bool = False,
    ) -> Iterator[SubscribeResponse]:
        """A standing query's candidates, some at a time, each time with a cursor to go on from.

        It has no deadline. After an UnavailableError, subscribe again with the last cursor.
        """
        request = SubscribeRequest(
            name=name, cursor=cursor, only_new=only_new, stop_at_end=stop_at_end
        )
        stream = self._calls["Subscribe"](request)
        try:
            with connection.translating_errors(self.address):
                yield from stream
        finally:
            stream.cancel()

    def status(self) -> StatusResponse:
        return cast(StatusResponse, self.call("Status", b""))

    def wait_until_ready(self, timeout_s: float = DEFAULT_WAIT_S) -> StatusResponse:
        """Until all replicas serve the newest sound snapshot. The server may have yet to listen."""
        deadline, status = time.monotonic() + timeout_s, None
        while True:
            left_s = max(deadline - time.monotonic(), MIN_STATUS_S)
            with connection.despite_absence(self.address):
                status = self._calls["Status"](b"", timeout=left_s)
                if status.ready and not status.waiting_for:
                    return cast(StatusResponse, status)
            if time.monotonic() >= deadline:
                raise connection.not_ready(self.address, timeout_s, status)
            time.sleep(READY_POLL_S)

    def list_bad_records(
        self,
        *,
        graph: str | None = None,
        context: str | None = None,
        erasures: bool = False,
        limit: int | None = None,
    ) -> list[BadRecord]:
        """The latest invalid records on the topic of a graph, of a context, or of the erasures."""
        response = self.call(
            "ListBadRecords", requests.bad_records_request(graph, context, erasures, limit)
        )
        return list(response.records)

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
