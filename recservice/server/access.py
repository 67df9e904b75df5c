"""Who may make which call."""

import base64
import hashlib
import hmac
import ipaddress
from contextlib import suppress
from enum import IntEnum

from recservice.errors import InvalidInputError, PermissionDeniedError, UnauthenticatedError
from recservice.queries.table import QUERIES
from recservice.settings.schema import Settings


class Role(IntEnum):
    """Each may do what the lower ones may."""

    READ = 1
    WRITE = 2
    ADMIN = 3


DESCRIBE = "Describe"
"""Stands for whatever only describes the server: reflection, metrics, and the console's files."""

_WATCHING = (DESCRIBE, "Status")
_READING = (*_WATCHING, *QUERIES, "Batch", "Subscribe", "GetStandingQuery", "ListStandingQueries")
_ROLES = dict.fromkeys(_READING, Role.READ) | {"Publish": Role.WRITE}


def role_for(method: str) -> Role:
    """So a call that is new, and was forgotten here, is locked."""
    return _ROLES.get(method, Role.ADMIN)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


class Access:
    """It keeps only digests, which are all of one length, and compares with every one."""

    def __init__(self, settings: Settings, is_node: bool) -> None:
        tokens = {role: settings.secrets(f"{role.name.lower()}_token") for role in Role}
        self._roles = [(_digest(token), role) for role in Role for token in tokens[role]]
        self._is_node = is_node
        proxies = settings.secrets("node_token") or tokens[Role.ADMIN]
        self._proxies = [(_digest(token), Role.ADMIN) for token in proxies if is_node]

    def check(self, method: str, authorization: str) -> None:
        if not self._roles:
            return
        digest = _digest(_token_in(authorization))
        role, proxy_role = (
            max((role * hmac.compare_digest(digest, known) for known, role in each), default=0)
            for each in (self._roles, self._proxies)
        )
        if proxy_role:
            return
        if not role:
            raise UnauthenticatedError(
                "The token is not one that this server knows."
                if authorization
                else "This server needs a token. Clients read it from RECSERVICE_TOKEN."
            )
        if self._is_node and method not in _WATCHING:
            raise PermissionDeniedError("A node answers only its proxies. Call one of those.")
        if role < role_for(method):
            raise PermissionDeniedError(
                f"{method} needs the role {role_for(method).name.lower()}, "
                f"and this token has {Role(role).name.lower()}."
            )


def _token_in(authorization: str) -> str:
    """A browser asks for a name and a password. The password is the token."""
    scheme, _, rest = authorization.partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return base64.b64decode(rest).decode().partition(":")[2]
    return rest.strip() if scheme.lower() == "bearer" else ""


def host_of(address: str) -> str:
    """Without its port, if it has one, or brackets."""
    host = address if address.endswith("]") or ":" not in address else address.rpartition(":")[0]
    return host.strip("[]").lower()


def _is_loopback(address: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host_of(address)).is_loopback
    return host_of(address) == "localhost"


def check_exposure(settings: Settings, is_node: bool) -> None:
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
