"""HTTP connections: uvicorn's protocol on httptools, with the limits that it lacks.

uvicorn has no timeout for a request's headers, and httptools has no limit on their size. Together
they would also queue any number of pipelined requests, and drop the body of a request that offers
to upgrade its connection.
"""

import asyncio
import time
from collections import deque
from typing import Any

import httptools
import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

_IDLE_TIMEOUT_S = 5
_FLUSH_TIMEOUT_S = 120  # How long a caller may take to read the last response.
_MAX_HEAD_BYTES = 65_536
_MAX_PIPELINED = 128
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
        self._unanswered = deque[RequestResponseCycle]()
        self._head_to_repeat = b""
        registry.add(self)

    @property
    def is_idle(self) -> bool:
        return not self.requests

    @property
    def is_closed(self) -> bool:
        return self._link is not None and self._link.is_closing()

    def connection_made(self, transport: Any) -> None:
        self._link = transport
        super().connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._registry.discard(self)
        for cycle in self._unanswered:  # uvicorn tells only the last of the pipelined requests.
            cycle.disconnected = True
            cycle.message_event.set()
        super().connection_lost(exc)

    def data_received(self, data: bytes | memoryview) -> None:
        super().data_received(b"")  # This only cancels uvicorn's own timer for idle connections.
        self._bytes_unparsed += len(data)
        while data and not self.is_closed:
            data = self._parse(data)
        if self._bytes_unparsed > _MAX_HEAD_BYTES and self._link and not self.is_closed:
            if self.is_idle:
                self._link.write(_TOO_LARGE)
            self._link.close()

    def _parse(self, data: bytes | memoryview) -> bytes:
        """Returns what has to be parsed next.

        The parser stops after the head of a request that offers an upgrade, as Java's client does.
        A new parser then gets that head without the offer, so that the body is read as usual.
        """
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as stop:
            head, self._head_to_repeat = self._head_to_repeat, b""
            self.parser = httptools.HttpRequestParser(self)
            return head + data[stop.args[0] :]
        except httptools.HttpParserError:
            if self._link and self._unanswered and not self._unanswered[-1].response_complete:
                self._link.close()  # A 400 would pass for the response to an earlier request.
            else:
                self.send_400_response("The request is not valid HTTP.")
        return b""

    def on_headers_complete(self) -> None:
        self._bytes_unparsed = 0
        while self._unanswered and self._unanswered[0].response_complete:
            self._unanswered.popleft()
        if len(self._unanswered) > _MAX_PIPELINED or self.parser.get_method() == b"CONNECT":
            raise httptools.HttpParserError("The connection cannot go on.")
        if self.parser.should_upgrade():
            version = self.parser.get_http_version().encode()
            lines = [b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version)]
            lines += [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
            self._head_to_repeat = b"\r\n".join([*lines, b"", b""])
        else:
            super().on_headers_complete()
            self._unanswered.append(self.cycle)

    def on_message_complete(self) -> None:
        if not self._head_to_repeat:
            super().on_message_complete()

    def on_body(self, body: bytes) -> None:
        self._bytes_unparsed = 0
        super().on_body(body)

    def close_if_overdue(self, now: float) -> None:
        if self.is_idle and self._link:
            if now > self.idle_since + _FLUSH_TIMEOUT_S:
                self.abort()
            elif now > self.idle_since + _IDLE_TIMEOUT_S and not self.is_closed:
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
        except asyncio.CancelledError:  # The server has stopped. uvicorn would log a traceback.
            if not connection.is_closed:
                raise
        finally:
            connection.requests -= 1
            connection.idle_since = time.monotonic()

    return tracked
