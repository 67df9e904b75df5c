"""A server's tokens and certificates: reading them, reloading them, and warning of their expiry."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Self

import grpc

from recservice.errors import InvalidInputError, RecServiceError
from recservice.node.problems import Problems
from recservice.proxy.node_connection import NodeCredentials
from recservice.server.access import Access
from recservice.settings.schema import Settings
from recservice.settings.security import Identity
from recservice.times import now_ms

_RELOADING = "reloading tokens and certificates"

logger = logging.getLogger(__name__)


class Credentials(NamedTuple):
    """All that a reload replaces, as it was read at one time."""

    access: Access
    for_grpc: Identity | None
    """For the gRPC port. None means plaintext."""
    for_http: Identity | None
    for_nodes: NodeCredentials
    """What a proxy shows to the nodes."""

    @classmethod
    def read(cls, settings: Settings, is_proxy: bool) -> Self:
        """Raises InvalidInputError if any file is missing, empty, mismatched or out of date."""
        is_node, tokens = bool(settings.zookeeper) and not is_proxy, settings.tokens()
        access, tls, node_tls = Access(tokens, is_node), settings.tls, settings.node_tls
        inner = None
        if node_tls and settings.zookeeper:
            inner = _checked_by_grpc(node_tls.load(node_tls.ca_file))
        if is_node:
            # Probes and scrapers call a node's HTTP port, so it asks for no certificate.
            return cls(access, inner, node_tls.load(None) if node_tls else None, NodeCredentials())
        outer = _checked_by_grpc(tls.load(tls.client_ca_file)) if tls else None
        token = next(iter(tokens["node_token"] or tokens["admin_token"]), None)
        return cls(access, outer, outer, NodeCredentials(token, inner))


def _checked_by_grpc(identity: Identity) -> Identity:
    """Raises InvalidInputError unless gRPC takes the identity, on a trial server with no methods.

    gRPC knows fewer kinds of keys than `ssl` does. After a reload it would silently go on with the
    old certificate, and it offers no other way to ask.
    """
    trial = grpc.server(ThreadPoolExecutor(1))
    tls = grpc.ssl_server_credentials([(identity.key, identity.cert)], identity.ca)
    try:
        trial.add_secure_port("127.0.0.1:0", tls)
    except RuntimeError:
        raise InvalidInputError(
            f"gRPC cannot use the certificate in {identity.chain[0].file}, or its authorities. "
            "Use keys of plain RSA, or of ECDSA on the curve P-256 or P-384."
        ) from None
    trial.start()  # Only a server that has started releases its port when it stops.
    trial.stop(None).wait()
    return identity


class CredentialStore:
    """Holds the credentials that are in use. Any thread may read `current`."""

    def __init__(self, settings: Settings, is_proxy: bool) -> None:
        """Raises as `Credentials.read` does, and also for the certificate for ZooKeeper."""
        self._settings, self._is_proxy = settings, is_proxy
        zookeeper_tls = settings.zookeeper_tls if settings.zookeeper else None
        self._zookeeper_chain = zookeeper_tls.chain() if zookeeper_tls else []
        self.current = Credentials.read(settings, is_proxy)

    def reload(self, problems: Problems, apply: Callable[[], None]) -> None:
        """Replace all the credentials, or else none and show a problem. For one thread only.

        `apply` has the servers take the new credentials into use, or raises if they cannot.
        """
        earlier = self.current
        try:
            self.current = Credentials.read(self._settings, self._is_proxy)
            apply()
        except RecServiceError as error:
            self.current = earlier
            logger.warning("The reload failed: %s", error)  # A problem is logged only once.
            problems.report(
                _RELOADING, f"{error} The earlier ones stay in use. Mend that, and send SIGHUP."
            )
            return
        problems.clear(_RELOADING)
        logger.info("Reloaded the tokens and certificates")

    def check_expiry(self, problems: Problems) -> None:
        """Show a problem for each certificate in use that has expired, or soon will."""
        current, now = self.current, now_ms()
        for_grpc, for_nodes = current.for_grpc, current.for_nodes.identity
        for purpose, chain, remedy in (
            ("callers", for_grpc.chain if for_grpc else [], "send SIGHUP"),
            ("nodes", for_nodes.chain if for_nodes else [], "send SIGHUP"),
            ("ZooKeeper", self._zookeeper_chain, "restart the server"),
        ):
            warning = next(filter(None, (each.warning(now) for each in chain)), None)
            problems.report_if(
                bool(warning), f"certificate for {purpose}", f"{warning} Renew it, and {remedy}."
            )
