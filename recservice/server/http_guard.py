"""The checks on every HTTP request (Host, origin and token), and HTTP error responses."""

import ipaddress
from collections.abc import Collection
from contextlib import suppress

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from recservice.errors import PermissionDeniedError, RecServiceError
from recservice.server.access import DESCRIBE, host_of
from recservice.server.dispatcher import Dispatcher

OPEN_PATHS = ("/healthz", "/readyz")
"""The paths that need no token."""

_SECURITY_HEADERS = {
    "content-security-policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
}
_HTTP_STATUSES = {
    "INVALID_ARGUMENT": 400,
    "UNAUTHENTICATED": 401,
    "PERMISSION_DENIED": 403,
    "NOT_FOUND": 404,
    "ALREADY_EXISTS": 409,
    "FAILED_PRECONDITION": 412,
    "RESOURCE_EXHAUSTED": 429,
    "UNAVAILABLE": 503,
    "DEADLINE_EXCEEDED": 504,
}


def error_json(error: RecServiceError) -> dict[str, str]:
    return {"code": error.status, "message": str(error)}


def error_response(error: RecServiceError) -> Response:
    response = JSONResponse(error_json(error), _HTTP_STATUSES.get(error.status, 500))
    if response.status_code == 401:
        for challenge in ('Bearer realm="RecService"', 'Basic realm="RecService"'):
            response.headers.append("www-authenticate", challenge)
    return response


class Guard:
    """ASGI middleware that checks each request, and adds security headers to each response.

    It wraps the whole application, so no route can be left unguarded by mistake. It requires only a
    valid token. The dispatcher later checks the role that the method needs.
    """

    def __init__(self, app: ASGIApp, dispatcher: Dispatcher, hosts: Collection[str]) -> None:
        self._app, self._dispatcher = app, dispatcher
        self._hosts = {"localhost", *map(host_of, hosts)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_SECURITY_HEADERS)
            await send(message)

        app, headers = self._app, Headers(scope=scope)
        try:
            self._check_host_and_origin(scope["path"], headers)
            if scope["path"] not in OPEN_PATHS:
                self._dispatcher.access.check(DESCRIBE, headers.get("authorization", ""))
        except RecServiceError as error:
            self._dispatcher.metrics.failed(DESCRIBE, error.status)
            app = error_response(error)
        await app(scope, receive, send_with_headers)

    def _check_host_and_origin(self, path: str, headers: Headers) -> None:
        """Refuse DNS rebinding and cross-site requests. Another site may only link to `/`."""
        host, origin = headers.get("host", ""), headers.get("origin")
        if not self._is_allowed_host(host_of(host)):
            raise PermissionDeniedError("This Host is not expected. Add it to http_hosts.")
        is_navigation = path == "/" and headers.get("sec-fetch-mode") == "navigate"
        is_cross_site = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        is_same_origin = origin in (None, f"http://{host}", f"https://{host}")
        if (is_cross_site and not is_navigation) or not is_same_origin:
            raise PermissionDeniedError("Requests from other origins are refused.")

    def _is_allowed_host(self, host: str) -> bool:
        """Any IP address is allowed, since DNS rebinding works only with a host name."""
        with suppress(ValueError):
            return bool(ipaddress.ip_address(host))
        return host in self._hosts
