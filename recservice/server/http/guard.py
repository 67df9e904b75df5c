"""The checks on every HTTP request: its Host, its origin and its token."""

import ipaddress
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import lru_cache

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from recservice.errors import PermissionDeniedError, RecServiceError
from recservice.server.access import DESCRIBE, host_of
from recservice.server.dispatcher import Dispatcher
from recservice.server.http.calls import ApiCall
from recservice.server.http.responses import SECURITY_HEADERS, send_error

OPEN_PATHS = ("/healthz", "/readyz")
"""The paths that need no token."""


class Guard:
    """The outermost ASGI application, so that no route can be left unguarded by mistake.

    It requires only a valid token. The dispatcher later checks the role that the method needs.
    """

    def __init__(
        self,
        routes: ASGIApp,
        calls: Mapping[str, ApiCall],
        dispatcher: Dispatcher,
        hosts: Collection[str],
    ) -> None:
        """`calls` go by their path, past Starlette's routing, which costs as much as a query."""
        self._routes, self._calls, self._dispatcher = routes, calls, dispatcher
        self._hosts = frozenset({"localhost", *map(host_of, hosts)})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path, headers = scope["path"], dict(reversed(scope["headers"]))  # The first one counts.
        authorization = headers.get(b"authorization", b"").decode("latin-1")
        try:
            self._check_host(path, headers.get(b"host", b""))
            _check_origin(path, headers)
            if path not in OPEN_PATHS:
                self._dispatcher.access.check(DESCRIBE, authorization)
        except RecServiceError as error:
            self._dispatcher.metrics.failed(DESCRIBE, error.status)
            await send_error(send, error)
            return
        if (call := self._calls.get(path)) and scope["method"] in call.verbs:
            await call(authorization, scope, receive, send)
            return

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *SECURITY_HEADERS]
            await send(message)

        await self._routes(scope, receive, send_with_headers)

    def _check_host(self, path: str, host: bytes) -> None:
        """Refuse DNS rebinding, by which another site's page would read this server as its own.

        Probes and scrapers use names that the server cannot know. Health tells such a page nothing,
        and the page has no token with which to read the metrics.
        """
        is_safe = path in OPEN_PATHS or (path == "/metrics" and self._dispatcher.access.has_tokens)
        if not (is_safe or _is_expected(host, self._hosts)):
            raise PermissionDeniedError("This Host is not expected. Add it to http_hosts.")


@lru_cache(maxsize=16)
def _is_expected(host: bytes, names: frozenset[str]) -> bool:
    """DNS rebinding works only through a browser, which always sends a Host, and with a name."""
    name = host_of(host.decode("latin-1"))
    with suppress(ValueError):
        return bool(ipaddress.ip_address(name))
    return not host or name in names


def _check_origin(path: str, headers: Mapping[bytes, bytes]) -> None:
    """Refuse cross-site requests. Another site may only link to `/`."""
    is_cross_site = headers.get(b"sec-fetch-site", b"none") not in (b"none", b"same-origin")
    is_navigation = path == "/" and headers.get(b"sec-fetch-mode") == b"navigate"
    origin, host = headers.get(b"origin"), headers.get(b"host", b"")
    is_same_origin = origin is None or origin in (b"http://" + host, b"https://" + host)
    if (is_cross_site and not is_navigation) or not is_same_origin:
        raise PermissionDeniedError("Requests from other origins are refused.")
