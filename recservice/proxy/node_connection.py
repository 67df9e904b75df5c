"""A proxy's connection to one node, and what it has learnt of that node's health."""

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

_PROBE_S = 0.5
_GIVEN_UP_S = 2
_MAX_CALL_S = 86_400  # A caller's "no deadline" is a number too large to pass on.
_RANKS = {health: rank for rank, health in enumerate(Health)}
_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),  # A pod comes back at another address.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
]


def is_shed(call: Any) -> bool:
    """Whether the node is up, and refused the call for overload."""
    return is_overload(call.code().name, call.details() or "")


class ChannelFactory:
    """How a proxy proves itself to nodes, and they to it."""

    def __init__(self, settings: Settings) -> None:
        tokens, tls = (
            settings.secrets("node_token") or settings.secrets("admin_token"),
            settings.node_tls,
        )
        self.metadata = [("authorization", f"Bearer {token}") for token in tokens[:1]] or None
        self._options: list[tuple[str, Any]] = list(_OPTIONS)
        self._credentials = None
        if tls:
            tls.context(tls.ca_file)
            files = (each.read_bytes() for each in (tls.ca_file, tls.key_file, tls.cert_file))
            self._credentials = grpc.ssl_channel_credentials(*files)
            self._options += [("grpc.ssl_target_name_override", tls.name)] * bool(tls.name)

    def channel(self, address: str) -> grpc.Channel:
        if self._credentials:
            return grpc.secure_channel(address, self._credentials, self._options)
        return grpc.insecure_channel(address, self._options)


class NodeConnection:
    """Any thread may call it."""

    def __init__(self, member: Member, dialer: ChannelFactory) -> None:
        self.address, self.member = member.address, member
        self.left_at: float | None = None
        """When it ceased to be a member. It may still be up, and only cut off from ZooKeeper."""
        self._failing_since: float | None = None
        self._is_doubted = self._is_probed = False
        self._channel = dialer.channel(member.address)
        self._metadata = dialer.metadata
        self._check = health_pb2_grpc.HealthStub(self._channel).Check
        self._methods: dict[str, Any] = {
            method.name: self._channel.unary_unary(f"/{service.full_name}/{method.name}")
            for service in (PUBLIC, INTERNAL)
            for method in service.methods
        }

    def standing(self) -> tuple[bool, bool, int]:
        """The lower, the surer that it has what a wait has promised. Slowness does not count."""
        return self.is_given_up, self.left_at is not None, _RANKS[self.member.health]

    def rank(self) -> tuple[object, ...]:
        """The lowest is asked first."""
        return self.standing(), self.is_failing, self.member.draining

    @property
    def is_failing(self) -> bool:
        return self._failing_since is not None

    @property
    def is_given_up(self) -> bool:
        """It has failed its probes for so long that no caller should wait much for it."""
        since = self._failing_since
        return since is not None and time.monotonic() > since + _GIVEN_UP_S

    def start(
        self, method: str, request: bytes, timeout_s: float, done: Callable[[Any], None]
    ) -> Any:
        """Returns the call's future, or None if the link is closed."""
        try:
            future = self._methods[method].future(
                request, min(timeout_s, _MAX_CALL_S), self._metadata
            )
        except ValueError:
            return None
        future.add_done_callback(done)
        return future

    def failed(self) -> None:
        """Others are preferred until a probe succeeds."""
        self._failing_since = self._failing_since or time.monotonic()

    def doubt(self) -> None:
        """A call is slow. That may be the call's fault, so a probe decides."""
        self._is_doubted = True

    def probe(self) -> None:
        """Returns at once. A node that gives no cause for doubt is left in peace."""

        def done(future: Any) -> None:
            self._is_probed = False
            if future.code() == grpc.StatusCode.OK or is_shed(future):
                self._failing_since = None
            else:
                self.failed()

        if (self._is_doubted or self.is_failing or self.left_at) and not self._is_probed:
            self._is_doubted, self._is_probed = False, True
            request = health_pb2.HealthCheckRequest(service=LIVENESS)
            self._check.future(request, _PROBE_S).add_done_callback(done)

    def close(self) -> None:
        """Calls in flight are cancelled."""
        self._channel.close()
