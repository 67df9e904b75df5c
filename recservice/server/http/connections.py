"""HTTP connections, with limits on what one may do while the application has no request from it.

uvicorn has no timeout for a request's headers, and httptools has no limit on their size.
"""

import asyncio
import time
from typing import Any

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_IDLE_TIMEOUT_S = 5
_FLUSH_TIMEOUT_S = 120  # How long a caller may take to read the last response.
_MAX_HEAD_BYTES = 65_536
_TOO_LARGE = b"HTTP/1.1 431 Request Header Fields Too Large\r\nconnection: close\r\n\r\n"


class Connection(HttpToolsProtocol):
    """It is *idle* unless the application is handling one of its requests."""

    def __init__(self, server: uvicorn.Server, registry: set[Connection]) -> None:
        """It stays in `registry` until it has been closed."""
        super().__init__(server.config, server.server_state, {"connection": self})
        self.opening: asyncio.Task[None] | None = None
        """The task that does any TLS handshake."""
        self.requests, self.idle_since = 0, time.monotonic()
        self._registry = registry
        self._link: asyncio.Transport | None = None
        self._bytes_unparsed = 0  # Since the last end of headers, or piece of a body.
        registry.add(self)

    @property
    def is_idle(self) -> bool:
        return not self.requests

    def connection_made(self, transport: Any) -> None:
        self._link = transport
        super().connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._registry.discard(self)
        super().connection_lost(exc)

    def data_received(self, data: bytes | memoryview) -> None:
        self._bytes_unparsed += len(data)
        super().data_received(data)
        if self._bytes_unparsed > _MAX_HEAD_BYTES and self._link and not self._link.is_closing():
            if self.is_idle:
                self._link.write(_TOO_LARGE)
            self._link.close()

    def on_headers_complete(self) -> None:
        self._bytes_unparsed = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._bytes_unparsed = 0
        super().on_body(body)

    def close_if_overdue(self, now: float) -> None:
        if self.is_idle and self._link:
            if now > self.idle_since + _FLUSH_TIMEOUT_S:
                self.abort()
            elif now > self.idle_since + _IDLE_TIMEOUT_S and not self._link.is_closing():
                self._link.close()

    def abort(self) -> None:
        self._registry.discard(self)
        if self._link:
            self._link.abort()
        elif self.opening:
            self.opening.cancel()


def tracking_requests(app: ASGIApp) -> ASGIApp:
    """ASGI middleware that tells each `Connection` when it is idle."""

    async def tracked(scope: Scope, receive: Receive, send: Send) -> None:
        connection: Connection = scope["state"]["connection"]
        connection.requests += 1
        try:
            await app(scope, receive, send)
        finally:
            connection.requests -= 1
            connection.idle_since = time.monotonic()

    return tracked
