"""A proxy's gRPC connection to one node, and the health probes of that node."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from recservice.cluster.members import Health, Member
from recservice.errors import is_overload
from recservice.limits import LIVENESS
from recservice.node.calls import INTERNAL, PUBLIC
from recservice.settings.schema import Settings
from recservice.settings.security import Identity

_PROBE_TIMEOUT_S = 0.5
_UNRESPONSIVE_AFTER_S = 2
# A replaced channel stays open this long, for probes and for calls that are about to start on it.
_CLOSE_REPLACED_AFTER_S = 2
_MAX_CALL_S = 86_400  # A caller's "no deadline" is a number too large to pass on.
_HEALTH_RANKS = {health: rank for rank, health in enumerate(Health)}
_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),  # A restarted pod has a new IP address.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
]


def is_shed(call: Any) -> bool:
    """Whether the node is up, and refused the call for overload."""
    return is_overload(call.code().name, call.details() or "")


class NodeCredentials(NamedTuple):
    """What a proxy shows to the nodes."""

    token: str | None = None
    identity: Identity | None = None
    """For mutual TLS. None means plaintext."""


class _Channel:
    """A gRPC channel to a node, with its stubs and the calls that are in flight on it."""

    def __init__(self, channel: grpc.Channel, identity: Identity | None) -> None:
        self.identity, self.close = identity, channel.close
        self.calls: set[Any] = set()
        self.check = health_pb2_grpc.HealthStub(channel).Check
        self.methods: dict[str, Any] = {
            method.name: channel.unary_unary(f"/{service.full_name}/{method.name}")
            for service in (PUBLIC, INTERNAL)
            for method in service.methods
        }


class ChannelFactory:
    """Opens channels to nodes, with mutual TLS if it is set up, under the latest `credentials`."""

    def __init__(self, settings: Settings, credentials: Callable[[], NodeCredentials]) -> None:
        self.credentials = credentials
        self._options: list[tuple[str, Any]] = list(_OPTIONS)
        if settings.node_tls and settings.node_tls.name:
            self._options.append(("grpc.ssl_target_name_override", settings.node_tls.name))

    def metadata(self) -> list[tuple[str, str]] | None:
        token = self.credentials().token
        return [("authorization", f"Bearer {token}")] if token else None

    def channel(self, address: str) -> _Channel:
        if (identity := self.credentials().identity) is None:
            return _Channel(grpc.insecure_channel(address, self._options), None)
        tls = grpc.ssl_channel_credentials(identity.ca, identity.key, identity.cert)
        return _Channel(grpc.secure_channel(address, tls, self._options), identity)


class NodeConnection:
    """The channel to one node, and what is known of the node's health. Any thread may call it."""

    def __init__(self, member: Member, channel_factory: ChannelFactory) -> None:
        self.address, self.member = member.address, member
        self.left_at: float | None = None
        """When the node left the cluster. It may still be up, and only cut off from ZooKeeper."""
        self._failing_since: float | None = None
        self._needs_probe = self._is_probing = False
        self._factory, self._channel = channel_factory, channel_factory.channel(member.address)
        self._replaced_at: dict[_Channel, float] = {}
        """The channels from before a reload that are still open."""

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

    def start(
        self, method: str, request: bytes, timeout_s: float, done: Callable[[Any], None]
    ) -> Any:
        """Start a call. Returns its future, or None if the connection is closed."""
        channel = self._channel
        try:
            future = channel.methods[method].future(
                request, min(timeout_s, _MAX_CALL_S), self._factory.metadata()
            )
        except ValueError:
            return None
        channel.calls.add(future)
        future.add_done_callback(channel.calls.discard)
        future.add_done_callback(done)
        return future

    def renew_channel(self) -> None:
        """Open a new channel if the proxy's certificates have been reloaded.

        The old channel is closed by a later call of this method, once its calls have ended. Only
        one thread may call this method, and not after `close`.
        """
        now = time.monotonic()
        if self._channel.identity != self._factory.credentials().identity:
            self._replaced_at[self._channel] = now
            self._channel = self._factory.channel(self.address)
        for channel, replaced_at in list(self._replaced_at.items()):
            if not channel.calls and now > replaced_at + _CLOSE_REPLACED_AFTER_S:
                del self._replaced_at[channel]
                channel.close()

    def request_probe(self) -> None:
        """Note a slow or failed call. The call may be at fault, so a health probe decides."""
        self._needs_probe = True

    def probe(self) -> None:
        """Start a health probe if one was requested, or if the node is failing or has left.

        It does not block, and at most one probe is in flight.
        """

        def done(future: Any) -> None:
            self._is_probing = False
            if future.code() == grpc.StatusCode.OK or is_shed(future):
                self._failing_since = None
            else:
                self._failing_since = self._failing_since or time.monotonic()

        if (self._needs_probe or self.is_failing or self.left_at) and not self._is_probing:
            self._needs_probe, self._is_probing = False, True
            request = health_pb2.HealthCheckRequest(service=LIVENESS)
            self._channel.check.future(request, _PROBE_TIMEOUT_S).add_done_callback(done)

    def close(self) -> None:
        """Calls in flight are cancelled."""
        for channel in (self._channel, *self._replaced_at):
            channel.close()
