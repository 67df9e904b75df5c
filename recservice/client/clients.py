"""`Client` and `AsyncClient`. Their methods are written in `operations/`, once for both."""

import os
from typing import Any, Self, Unpack

from google.protobuf.message import Message

from recservice.client.drivers import async_stream, awaitable, blocking, blocking_stream
from recservice.client.grpc_transport import AsyncGrpcTransport, Credentials, GrpcTransport
from recservice.client.operations import (
    accounts,
    batch,
    catalog,
    communities,
    health,
    items,
    publishing,
    standing,
)
from recservice.client.transport import AsyncTransport, Transport
from recservice.limits import DEFAULT_ADDRESS

DEFAULT_TIMEOUT_S = 30.0


class Client:
    """A connection to a server, which any number of threads may share.

    `address` defaults to RECSERVICE_SERVER, then to 127.0.0.1:7470. `timeout_s` is the deadline of
    each call. The client uses TLS if the address begins with tls://, or if a `ca_file`, a
    `cert_file` or a `server_name` is given. Failures raise subclasses of RecServiceError.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        **credentials: Unpack[Credentials],
    ) -> None:
        self.address, self.timeout_s = _address_or_default(address), timeout_s
        self._transport: Transport = GrpcTransport(self.address, credentials)

    @classmethod
    def _over(cls, transport: Transport, address: str) -> Self:
        """A client over another transport than gRPC. `address` only names it in messages."""
        client = cls.__new__(cls)
        client.address, client.timeout_s, client._transport = address, DEFAULT_TIMEOUT_S, transport
        return client

    def call(self, method: str, request: Message | bytes) -> Any:
        """Call any method by name, with its request as a message or already serialized.

        Every other method sends its requests through here, except for `subscribe` and
        `wait_until_ready`, to which `timeout_s` does not apply.
        """
        return self._transport.call(method, request, self.timeout_s)

    recommend = blocking(items.recommend)
    social_proof = blocking(items.social_proof)
    similar_items = blocking(items.similar_items)
    circle_of_trust = blocking(accounts.circle_of_trust)
    who_to_follow = blocking(accounts.who_to_follow)
    similar_users = blocking(accounts.similar_users)
    affinity = blocking(communities.affinity)
    community_vector = blocking(communities.community_vector)
    describe_community = blocking(communities.describe_community)
    check_visibility = blocking(catalog.check_visibility)
    batch = blocking(batch.batch)

    publish = blocking(publishing.publish)
    publish_follows = blocking(publishing.publish_follows)
    publish_items = blocking(catalog.publish_items)
    publish_accounts = blocking(catalog.publish_accounts)
    erase = blocking(publishing.erase)

    add_standing_query = blocking(standing.add_standing_query)
    get_standing_query = blocking(standing.get_standing_query)
    list_standing_queries = blocking(standing.list_standing_queries)
    remove_standing_query = blocking(standing.remove_standing_query)
    backtest = blocking(standing.backtest)
    subscribe = blocking_stream(standing.subscribe)

    status = blocking(health.status)
    wait_until_ready = blocking(health.wait_until_ready)
    list_bad_records = blocking(health.list_bad_records)

    def close(self) -> None:
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient:
    """`Client` for asyncio, with the same methods. Create it inside the running event loop."""

    def __init__(
        self,
        address: str | None = None,
        *,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        **credentials: Unpack[Credentials],
    ) -> None:
        self.address, self.timeout_s = _address_or_default(address), timeout_s
        self._transport: AsyncTransport = AsyncGrpcTransport(self.address, credentials)

    @classmethod
    def _over(cls, transport: AsyncTransport, address: str) -> Self:
        """As `Client._over`."""
        client = cls.__new__(cls)
        client.address, client.timeout_s, client._transport = address, DEFAULT_TIMEOUT_S, transport
        return client

    async def call(self, method: str, request: Message | bytes) -> Any:
        """As `Client.call`."""
        return await self._transport.call(method, request, self.timeout_s)

    recommend = awaitable(items.recommend)
    social_proof = awaitable(items.social_proof)
    similar_items = awaitable(items.similar_items)
    circle_of_trust = awaitable(accounts.circle_of_trust)
    who_to_follow = awaitable(accounts.who_to_follow)
    similar_users = awaitable(accounts.similar_users)
    affinity = awaitable(communities.affinity)
    community_vector = awaitable(communities.community_vector)
    describe_community = awaitable(communities.describe_community)
    check_visibility = awaitable(catalog.check_visibility)
    batch = awaitable(batch.batch)

    publish = awaitable(publishing.publish)
    publish_follows = awaitable(publishing.publish_follows)
    publish_items = awaitable(catalog.publish_items)
    publish_accounts = awaitable(catalog.publish_accounts)
    erase = awaitable(publishing.erase)

    add_standing_query = awaitable(standing.add_standing_query)
    get_standing_query = awaitable(standing.get_standing_query)
    list_standing_queries = awaitable(standing.list_standing_queries)
    remove_standing_query = awaitable(standing.remove_standing_query)
    backtest = awaitable(standing.backtest)
    subscribe = async_stream(standing.subscribe)

    status = awaitable(health.status)
    wait_until_ready = awaitable(health.wait_until_ready)
    list_bad_records = awaitable(health.list_bad_records)

    async def close(self) -> None:
        await self._transport.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _address_or_default(address: str | None) -> str:
    return address or os.environ.get("RECSERVICE_SERVER") or DEFAULT_ADDRESS
