"""What every HTTP request passes first: its Host, its origin and its token."""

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

_HEADERS = {
    "content-security-policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
}
_STATUSES = {
    "INVALID_ARGUMENT": 400,
    "UNAUTHENTICATED": 401,
    "PERMISSION_DENIED": 403,
    "NOT_FOUND": 404,
    "ALREADY_EXISTS": 409,
    "RESOURCE_EXHAUSTED": 429,
    "UNAVAILABLE": 503,
    "DEADLINE_EXCEEDED": 504,
}


def error_json(error: RecServiceError) -> dict[str, str]:
    return {"code": error.status, "message": str(error)}


def error_response(error: RecServiceError) -> Response:
    response = JSONResponse(error_json(error), _STATUSES.get(error.status, 500))
    if response.status_code == 401:
        for challenge in ('Bearer realm="RecService"', 'Basic realm="RecService"'):
            response.headers.append("www-authenticate", challenge)
    return response


class Guard:
    """It knows no routes, so none can be left out. Each call's own role is checked later."""

    def __init__(self, app: ASGIApp, dispatcher: Dispatcher, hosts: Collection[str]) -> None:
        self._app, self._gate, self._hosts = app, dispatcher, {"localhost", *map(host_of, hosts)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        app, headers = self._app, Headers(scope=scope)
        try:
            self._check_sender(scope["path"], headers)
            if scope["path"] not in OPEN_PATHS:
                self._gate.access.check(DESCRIBE, headers.get("authorization", ""))
        except RecServiceError as error:
            self._gate.metrics.failed(DESCRIBE, error.status)
            app = error_response(error)
        await app(scope, receive, send_with_headers)

    def _check_sender(self, path: str, headers: Headers) -> None:
        host, origin = headers.get("host", ""), headers.get("origin")
        if not self._is_ours(host_of(host)):
            raise PermissionDeniedError("This Host is not expected. Add it to http_hosts.")
        is_link = path == "/" and headers.get("sec-fetch-mode") == "navigate"
        is_foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        if (is_foreign and not is_link) or origin not in (
            None,
            f"http://{host}",
            f"https://{host}",
        ):
            raise PermissionDeniedError("Requests from other origins are refused.")

    def _is_ours(self, host: str) -> bool:
        """Only a name can be made to point here from another site's page."""
        with suppress(ValueError):
            return bool(ipaddress.ip_address(host))
        return host in self._hosts
