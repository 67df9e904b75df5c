"""Sending JSON and errors through ASGI."""

import json
from collections.abc import Sequence

from starlette.types import Send

from recservice.errors import RecServiceError

SECURITY_HEADERS = (
    (b"content-security-policy", b"default-src 'self'; base-uri 'none'; frame-ancestors 'none'"),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"cache-control", b"no-store"),
)
"""Every response has these."""

_CHALLENGES = [
    (b"www-authenticate", b'%b realm="RecService"' % scheme) for scheme in (b"Bearer", b"Basic")
]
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


def http_status_of(error: RecServiceError) -> int:
    return _HTTP_STATUSES.get(error.status, 500)


def error_json(error: RecServiceError) -> bytes:
    return json.dumps({"code": error.status, "message": str(error)}, separators=(",", ":")).encode()


async def send_json(
    send: Send, body: bytes, status: int = 200, more_headers: Sequence[tuple[bytes, bytes]] = ()
) -> None:
    own = (b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))
    headers = [*own, *SECURITY_HEADERS, *more_headers]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})


async def send_error(send: Send, error: RecServiceError) -> None:
    status = http_status_of(error)
    await send_json(send, error_json(error), status, _CHALLENGES if status == 401 else ())
