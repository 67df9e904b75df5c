"""The asyncio client."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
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


class AsyncClient:
    """`Client` for asyncio, with the same methods. Create it inside the running event loop."""

    def __init__(
        self,
        address: str | None = None,
        *,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        **credentials: Unpack[Credentials],
    ) -> None:
        self.address, self.timeout_s = connection.resolve(address), timeout_s
        self._channel, self._calls = connection.connect(grpc.aio, self.address, credentials)

    async def call(self, method: str, request: Message | bytes) -> Any:
        with connection.translating_errors(self.address):
            return await self._calls[method](request, timeout=self.timeout_s)

    async def recommend(
        self, user: Id | None, **options: Unpack[RecommendOptions]
    ) -> RecommendResponse:
        request = requests.recommend_request(user, options)
        return cast(RecommendResponse, await self.call("Recommend", request))

    async def social_proof(
        self, user: Id | None, items: Iterable[Id], **options: Unpack[SocialProofOptions]
    ) -> SocialProofResponse:
        request = requests.social_proof_request(user, items, options)
        return cast(SocialProofResponse, await self.call("SocialProof", request))

    async def similar_items(
        self, item: Id | None, **options: Unpack[SimilarItemsOptions]
    ) -> SimilarItemsResponse:
        request = requests.similar_items_request(item, options)
        return cast(SimilarItemsResponse, await self.call("SimilarItems", request))

    async def circle_of_trust(
        self, user: Id | None, **options: Unpack[CircleOfTrustOptions]
    ) -> CircleOfTrustResponse:
        request = account_requests.circle_of_trust_request(user, options)
        return cast(CircleOfTrustResponse, await self.call("CircleOfTrust", request))

    async def who_to_follow(
        self, user: Id, **options: Unpack[WhoToFollowOptions]
    ) -> WhoToFollowResponse:
        request = account_requests.who_to_follow_request(user, options)
        return cast(WhoToFollowResponse, await self.call("WhoToFollow", request))

    async def similar_users(
        self, user: Id | None, **options: Unpack[SimilarUsersOptions]
    ) -> SimilarUsersResponse:
        request = account_requests.similar_users_request(user, options)
        return cast(SimilarUsersResponse, await self.call("SimilarUsers", request))

    async def affinity(self, user: Id, **options: Unpack[AffinityOptions]) -> AffinityResponse:
        request = community_requests.affinity_query(user, **options).affinity
        return cast(AffinityResponse, await self.call("Affinity", request))

    async def community_vector(
        self, **options: Unpack[CommunityVectorOptions]
    ) -> CommunityVectorResponse:
        request = community_requests.community_vector_query(**options).community_vector
        return cast(CommunityVectorResponse, await self.call("CommunityVector", request))

    async def describe_community(
        self, community: int, **options: Unpack[DescribeCommunityOptions]
    ) -> DescribeCommunityResponse:
        query = community_requests.describe_community_query(community, **options)
        return cast(
            DescribeCommunityResponse,
            await self.call("DescribeCommunity", query.describe_community),
        )

    async def batch(self, queries: Iterable[Query]) -> list[QueryResult]:
        response = await self.call("Batch", BatchRequest(queries=queries))
        return sorted(response.results, key=lambda result: result.index)

    async def publish(
        self, events: Iterable[Event], *, graph: str | None = None, wait: bool = False
    ) -> int:
        count = 0
        for request in requests.publish_requests(events, graph, wait):
            count += (await self.call("Publish", request)).count
        return count

    async def publish_follows(
        self, follows: Iterable[Follow], *, context: str | None = None, wait: bool = False
    ) -> int:
        count = 0
        for request in requests.follow_requests(follows, context, wait):
            count += (await self.call("Publish", request)).count
        return count

    async def erase(
        self, *, users: Iterable[Id] = (), items: Iterable[Id] = (), wait: bool = False
    ) -> None:
        for request in requests.erase_requests(users, items, wait):
            await self.call("Erase", request)

    async def add_standing_query(
        self, query: QuerySource, *, replace: bool = False
    ) -> AddStandingQueryResponse:
        request = AddStandingQueryRequest(query=standing_query(query), replace=replace)
        return cast(AddStandingQueryResponse, await self.call("AddStandingQuery", request))

    async def get_standing_query(self, name: str) -> Registration:
        response = await self.call("GetStandingQuery", GetStandingQueryRequest(name=name))
        return cast(Registration, response.registration)

    async def list_standing_queries(self) -> list[Registration]:
        response = await self.call("ListStandingQueries", b"")
        return list(response.registrations)

    async def remove_standing_query(self, name: str) -> None:
        await self.call("RemoveStandingQuery", RemoveStandingQueryRequest(name=name))

    async def backtest(self, query: QuerySource, *, limit: int | None = None) -> BacktestResponse:
        request = requests.backtest_request(standing_query(query), limit)
        return cast(BacktestResponse, await self.call("Backtest", request))

    async def subscribe(
        self,
        name: str,
        *,
        cursor: str | None = None,
        only_new: bool = False,
        stop_at_end: bool = False,
    ) -> AsyncIterator[SubscribeResponse]:
        request = SubscribeRequest(
            name=name, cursor=cursor, only_new=only_new, stop_at_end=stop_at_end
        )
        stream = self._calls["Subscribe"](request)
        try:
            with connection.translating_errors(self.address):
                async for response in stream:
                    yield response
        finally:
            stream.cancel()

    async def status(self) -> StatusResponse:
        return cast(StatusResponse, await self.call("Status", b""))

    async def wait_until_ready(self, timeout_s: float = DEFAULT_WAIT_S) -> StatusResponse:
        deadline, status = time.monotonic() + timeout_s, None
        while True:
            left_s = max(deadline - time.monotonic(), MIN_STATUS_S)
            with connection.despite_absence(self.address):
                status = await self._calls["Status"](b"", timeout=left_s)
                if status.ready and not status.waiting_for:
                    return cast(StatusResponse, status)
            if time.monotonic() >= deadline:
                raise connection.not_ready(self.address, timeout_s, status)
            await asyncio.sleep(READY_POLL_S)

    async def list_bad_records(
        self,
        *,
        graph: str | None = None,
        context: str | None = None,
        erasures: bool = False,
        limit: int | None = None,
    ) -> list[BadRecord]:
        response = await self.call(
            "ListBadRecords", requests.bad_records_request(graph, context, erasures, limit)
        )
        return list(response.records)

    async def close(self) -> None:
        await self._channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
