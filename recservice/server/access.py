"""Authentication and authorization: which token may call which method."""

import base64
import hashlib
import ipaddress
from collections.abc import Mapping
from contextlib import suppress
from enum import IntEnum

from recservice.errors import InvalidInputError, PermissionDeniedError, UnauthenticatedError
from recservice.queries.table import QUERIES
from recservice.settings.schema import Settings


class Role(IntEnum):
    """What a token permits. Each role includes the lower ones."""

    READ = 1
    WRITE = 2
    ADMIN = 3


DESCRIBE = "Describe"
"""The method name under which reflection, metrics and the console's files are checked."""

_MONITORING_METHODS = (DESCRIBE, "Status")
_READ_METHODS = (
    *_MONITORING_METHODS,
    *QUERIES,
    "Batch",
    "Subscribe",
    "GetStandingQuery",
    "ListStandingQueries",
)
_REQUIRED_ROLES = dict.fromkeys(_READ_METHODS, Role.READ) | {"Publish": Role.WRITE}


def role_for(method: str) -> Role:
    """The role that a method requires. An unlisted method needs ADMIN, so a new one is locked."""
    return _REQUIRED_ROLES.get(method, Role.ADMIN)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


class Access:
    """Checks the token of each call. It is immutable.

    To prevent timing attacks, it keeps and compares only the tokens' SHA-256 digests. How long that
    takes says nothing about a token.
    """

    def __init__(self, by_setting: Mapping[str, list[str]], is_node: bool) -> None:
        """`is_node` is true for a member of a cluster, where only proxies may call most methods."""
        tokens = {role: by_setting[f"{role.name.lower()}_token"] for role in Role}
        self._roles = {_digest(token): role for role in Role for token in tokens[role]}
        self._is_node, self.has_tokens = is_node, bool(self._roles)
        proxy_tokens = by_setting["node_token"] or tokens[Role.ADMIN]
        self._proxies = {_digest(token) for token in proxy_tokens if is_node}

    def check(self, method: str, authorization: str) -> None:
        """Raises UnauthenticatedError or PermissionDeniedError unless the call is allowed.

        `authorization` is the value of that header. If no token is configured, all calls are
        allowed.
        """
        if not self.has_tokens:
            return
        digest = _digest(_token_in(authorization))
        if digest in self._proxies:
            return
        role = self._roles.get(digest)
        if not role:
            raise UnauthenticatedError(
                "The token is not one that this server knows."
                if authorization
                else "This server needs a token. Clients read it from RECSERVICE_TOKEN."
            )
        if self._is_node and method not in _MONITORING_METHODS:
            raise PermissionDeniedError("A node answers only its proxies. Call one of those.")
        if role < role_for(method):
            raise PermissionDeniedError(
                f"{method} needs the role {role_for(method).name.lower()}, "
                f"and this token has {role.name.lower()}."
            )


def _token_in(authorization: str) -> str:
    """The token in an Authorization header, or "" if there is none.

    Browsers use Basic authentication. There the password is the token, and the name is ignored.
    """
    scheme, _, rest = authorization.partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return base64.b64decode(rest).decode().partition(":")[2]
    return rest.strip() if scheme.lower() == "bearer" else ""


def host_of(address: str) -> str:
    """The host of an address, in lower case, without its port or the brackets of IPv6."""
    host = address if address.endswith("]") or ":" not in address else address.rpartition(":")[0]
    return host.strip("[]").lower()


def _is_loopback(address: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host_of(address)).is_loopback
    return host_of(address) == "localhost"


def check_exposure(settings: Settings, is_node: bool) -> None:
    """Raises InvalidInputError if a port beyond loopback has neither tokens nor mutual TLS.

    The setting `allow_unauthenticated` turns this check off.
    """
    if settings.allow_unauthenticated or settings.secrets("admin_token"):
        return
    has_certificates = not is_node and bool(settings.tls and settings.tls.client_ca_file)
    for address, is_guarded in (
        (settings.listen, has_certificates or (is_node and settings.node_tls)),
        (settings.http, has_certificates),
    ):
        if address and not (is_guarded or _is_loopback(address)):
            raise InvalidInputError(
                f"Anyone who can reach {address} could read and change everything. Set "
                "RECSERVICE_ADMIN_TOKEN, or else pass --allow-unauthenticated."
            )
