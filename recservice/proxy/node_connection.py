"""A proxy's gRPC connection to one node, and the health probes of that node."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import grpc
from grpc_health.v1 import health, health_pb2

from recservice.cluster.members import Health, Member
from recservice.errors import is_overload
from recservice.limits import LIVENESS
from recservice.node.calls import INTERNAL, PUBLIC
from recservice.settings.schema import Settings
from recservice.settings.security import Identity

_PROBE_TIMEOUT_S = 0.5
_UNRESPONSIVE_AFTER_S = 2
_MAX_CALL_S = 86_400  # A caller's "no deadline" is a number too large to pass on.
# h2corn closes a connection on which over 200 calls were cancelled or timed out within 10 s. So a
# channel is replaced before that could happen, even if all its calls in flight were cancelled.
_MAX_CANCELLABLE = 190
_HEALTH_CHECK = "Check"
_PATHS = {
    _HEALTH_CHECK: f"/{health.SERVICE_NAME}/{_HEALTH_CHECK}",
    **{m.name: f"/{each.full_name}/{m.name}" for each in (PUBLIC, INTERNAL) for m in each.methods},
}
_HEALTH_RANKS = {each: rank for rank, each in enumerate(Health)}
_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),  # A restarted pod has a new IP address.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
]


class Failure(NamedTuple):
    """How a call to a node has failed."""

    status: str
    details: str

    @property
    def is_shed(self) -> bool:
        """Whether the node is up, and refused the call for overload."""
        return is_overload(self.status, self.details)


HAS_LEFT = Failure("UNAVAILABLE", "It has left.")


class NodeCredentials(NamedTuple):
    """What a proxy shows to the nodes."""

    token: str | None = None
    identity: Identity | None = None
    """For mutual TLS. None means plaintext."""


class _Channel:
    """A gRPC channel to a node, with counts of its calls."""

    def __init__(self, channel: grpc.aio.Channel, identity: Identity | None) -> None:
        self.identity, self.close = identity, channel.close
        self.in_flight = self.cancelled = 0
        self._stubs: dict[str, Any] = {
            method: channel.unary_unary(path) for method, path in _PATHS.items()
        }

    async def call(self, method: str, request: bytes, **options: Any) -> bytes | Failure:
        self.in_flight += 1
        try:
            response: bytes = await self._stubs[method](request, **options)
            return response
        except grpc.aio.AioRpcError as error:
            self.cancelled += error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
            return Failure(error.code().name, error.details() or "")
        except asyncio.CancelledError:
            self.cancelled += 1
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            return HAS_LEFT  # It is not this task that was cancelled, so the channel was closed.
        finally:
            self.in_flight -= 1


class ChannelFactory:
    """Opens channels to nodes, with mutual TLS if it is set up, under the latest `credentials`."""

    def __init__(self, settings: Settings, credentials: Callable[[], NodeCredentials]) -> None:
        self.credentials = credentials
        self._options: list[tuple[str, Any]] = list(_OPTIONS)
        if settings.node_tls and settings.node_tls.name:
            self._options.append(("grpc.ssl_target_name_override", settings.node_tls.name))

    def metadata(self) -> grpc.aio.Metadata | None:
        token = self.credentials().token
        return grpc.aio.Metadata(("authorization", f"Bearer {token}")) if token else None

    def channel(self, address: str) -> _Channel:
        if (identity := self.credentials().identity) is None:
            return _Channel(grpc.aio.insecure_channel(address, self._options), None)
        tls = grpc.ssl_channel_credentials(identity.ca, identity.key, identity.cert)
        return _Channel(grpc.aio.secure_channel(address, tls, self._options), identity)


class NodeConnection:
    """The channel to one node, and what is known of the node's health.

    Any thread may make one and read its properties. The rest is for the event loop.
    """

    def __init__(self, member: Member, channel_factory: ChannelFactory) -> None:
        self.address, self.member = member.address, member
        self.left_at: float | None = None
        """When the node left the cluster. It may still be up, and only cut off from ZooKeeper."""
        self._failing_since: float | None = None
        self._needs_probe = self._is_closed = False
        self._probe: asyncio.Task[None] | None = None
        self._factory = channel_factory
        self._channel: _Channel | None = None
        self._replaced: list[_Channel] = []
        """The earlier channels, which stay open until their calls have ended."""

    def freshness_rank(self) -> tuple[bool, bool, int]:
        """The lower the rank, the surer it is that the node has the records that were waited for.

        A node that is merely slow keeps its rank.
        """
        return self.is_unresponsive, self.left_at is not None, _HEALTH_RANKS[self.member.health]

    def routing_rank(self) -> tuple[object, ...]:
        """The replica with the lowest rank is tried first."""
        return self.freshness_rank(), self.is_failing, self.member.draining

    @property
    def is_failing(self) -> bool:
        """Whether the last health probe failed. Other replicas are preferred until one succeeds."""
        return self._failing_since is not None

    @property
    def is_unresponsive(self) -> bool:
        """Whether the node has failed its probes for longer than `_UNRESPONSIVE_AFTER_S`."""
        since = self._failing_since
        return since is not None and time.monotonic() > since + _UNRESPONSIVE_AFTER_S

    async def call(self, method: str, request: bytes, timeout_s: float) -> bytes | Failure:
        """The serialized response, or how the call failed."""
        if self._is_closed:
            return HAS_LEFT
        return await self._current_channel().call(
            method, request, timeout=min(timeout_s, _MAX_CALL_S), metadata=self._factory.metadata()
        )

    def _current_channel(self) -> _Channel:
        """It is a new one if the proxy's certificates have been reloaded since the last call."""
        channel = self._channel
        if channel and (
            channel.in_flight + channel.cancelled >= _MAX_CANCELLABLE
            or channel.identity != self._factory.credentials().identity
        ):
            self._replaced.append(channel)
            channel = None
        self._channel = channel or self._factory.channel(self.address)
        return self._channel

    def request_probe(self) -> None:
        """Note a slow or failed call. The call may be at fault, so a health probe decides."""
        self._needs_probe = True

    async def maintain(self) -> None:
        """Close the replaced channels that are idle, and start a health probe if one is due.

        One is due if it was requested, or if the node is failing or has left. At most one probe is
        in flight, and this does not wait for it.
        """
        is_due = self._needs_probe or self.is_failing or self.left_at
        if is_due and (self._probe is None or self._probe.done()):
            self._needs_probe, self._probe = False, asyncio.create_task(self._check_health())
        for channel in [each for each in self._replaced if not each.in_flight]:
            self._replaced.remove(channel)
            await channel.close()

    async def _check_health(self) -> None:
        request = health_pb2.HealthCheckRequest(service=LIVENESS).SerializeToString()
        outcome = await self.call(_HEALTH_CHECK, request, _PROBE_TIMEOUT_S)
        if isinstance(outcome, bytes) or outcome.is_shed:
            self._failing_since = None
        else:
            self._failing_since = self._failing_since or time.monotonic()

    async def close(self) -> None:
        """The calls in flight fail."""
        self._is_closed = True
        for channel in filter(None, (self._channel, *self._replaced)):
            await channel.close()
