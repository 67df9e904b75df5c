"""A proxy's gRPC connection to one node, and the health probes of that node."""

import time
from collections.abc import Callable
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from recservice.cluster.members import Health, Member
from recservice.errors import is_overload
from recservice.limits import LIVENESS
from recservice.node.calls import INTERNAL, PUBLIC
from recservice.settings.schema import Settings

_PROBE_TIMEOUT_S = 0.5
_UNRESPONSIVE_AFTER_S = 2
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


class ChannelFactory:
    """Opens channels to nodes, with mutual TLS if it is set up. `metadata` carries the token."""

    def __init__(self, settings: Settings) -> None:
        tokens = settings.secrets("node_token") or settings.secrets("admin_token")
        tls = settings.node_tls
        self.metadata = [("authorization", f"Bearer {token}") for token in tokens[:1]] or None
        self._options: list[tuple[str, Any]] = list(_OPTIONS)
        self._credentials = None
        if tls:
            tls.server_context(tls.ca_file)  # This explains what is wrong with the files.
            files = (each.read_bytes() for each in (tls.ca_file, tls.key_file, tls.cert_file))
            self._credentials = grpc.ssl_channel_credentials(*files)
            self._options += [("grpc.ssl_target_name_override", tls.name)] * bool(tls.name)

    def channel(self, address: str) -> grpc.Channel:
        if self._credentials:
            return grpc.secure_channel(address, self._credentials, self._options)
        return grpc.insecure_channel(address, self._options)


class NodeConnection:
    """The channel to one node, and what is known of the node's health. Any thread may call it."""

    def __init__(self, member: Member, channel_factory: ChannelFactory) -> None:
        self.address, self.member = member.address, member
        self.left_at: float | None = None
        """When the node left the cluster. It may still be up, and only cut off from ZooKeeper."""
        self._failing_since: float | None = None
        self._needs_probe = self._is_probing = False
        self._channel = channel_factory.channel(member.address)
        self._metadata = channel_factory.metadata
        self._check = health_pb2_grpc.HealthStub(self._channel).Check
        self._methods: dict[str, Any] = {
            method.name: self._channel.unary_unary(f"/{service.full_name}/{method.name}")
            for service in (PUBLIC, INTERNAL)
            for method in service.methods
        }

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
        try:
            future = self._methods[method].future(
                request, min(timeout_s, _MAX_CALL_S), self._metadata
            )
        except ValueError:
            return None
        future.add_done_callback(done)
        return future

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
            self._check.future(request, _PROBE_TIMEOUT_S).add_done_callback(done)

    def close(self) -> None:
        """Calls in flight are cancelled."""
        self._channel.close()
