"""gRPC's protocol as an ASGI application, for a server that speaks HTTP/2 with trailers.

It follows "gRPC over HTTP2" (doc/PROTOCOL-HTTP2.md in gRPC's repository). Requests may be
compressed. Responses never are, as on grpcio.
"""

import asyncio
import logging
import math
import re
import time
import zlib
from contextlib import aclosing, suppress
from urllib.parse import quote

import grpc
from starlette.types import Receive, Scope, Send

from recservice.errors import (
    DeadlineError,
    InvalidInputError,
    OverloadedError,
    RecServiceError,
    with_status,
)
from recservice.limits import MAX_REQUEST_BYTES
from recservice.server.grpc.methods import Methods, details_of

_PREFIX_BYTES = 5  # Before each message: whether it is compressed, and its size.
_WINDOW_BITS = {b"gzip": 16 + zlib.MAX_WBITS, b"deflate": zlib.MAX_WBITS}
_MAX_UNPACKED_ON_LOOP = 65_536
_TIMEOUT = re.compile(rb"(\d{1,8})([HMSmun])")
_UNIT_S = {b"H": 3600, b"M": 60, b"S": 1, b"m": 1e-3, b"u": 1e-6, b"n": 1e-9}
_UNESCAPED = "".join(map(chr, range(0x20, 0x7F))).replace("%", "")

_HEADERS = [
    (b"content-type", b"application/grpc"),
    (b"grpc-accept-encoding", b"identity, deflate, gzip"),
]
_START = {"type": "http.response.start", "status": 200, "headers": _HEADERS, "trailers": True}
_OK = [(b"grpc-status", b"0")]

logger = logging.getLogger(__name__)


class GrpcApplication:
    def __init__(self, methods: Methods) -> None:
        self._methods = methods

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(reversed(scope["headers"]))  # Of a repeated header, the first counts.
        with suppress(OSError):  # The caller has gone.
            if not headers.get(b"content-type", b"").startswith(b"application/grpc"):
                await send({"type": "http.response.start", "status": 415})
                await send({"type": "http.response.body"})
                return
            call = _Call(headers, receive, send)
            try:
                await self._run(scope["path"], headers, call)
            except RecServiceError as error:
                await call.fail(error)
            except OSError:
                raise
            except Exception:
                logger.exception("%s failed", scope["path"])
                await call.fail(RecServiceError("The call failed. The server's log says why."))

    async def _run(self, path: str, headers: dict[bytes, bytes], call: _Call) -> None:
        authorization = headers.get(b"authorization", b"").decode("latin-1")
        timeout_s = _seconds_in(headers.get(b"grpc-timeout"))
        if unary := self._methods.unary.get(path):
            deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
            await call.write(await unary(authorization, call.read, deadline), is_last=True)
        elif streaming := self._methods.streaming.get(path):
            responses = streaming(authorization, call.read)
            try:
                async with asyncio.timeout(timeout_s), aclosing(responses):
                    async for response in responses:
                        await call.write(response, is_last=False)
            except TimeoutError:
                raise DeadlineError("The deadline passed.") from None
        else:
            raise with_status("UNIMPLEMENTED", "The server has no such method.")
        await call.end(_OK)


def _seconds_in(timeout: bytes | None) -> float | None:
    if timeout is None:
        return None
    if not (found := _TIMEOUT.fullmatch(timeout)):
        raise InvalidInputError("The header grpc-timeout is not a number with a unit, such as 5S.")
    return int(found[1]) * _UNIT_S[found[2]]


class _Call:
    """The messages of one call, in both directions, and its status."""

    def __init__(self, headers: dict[bytes, bytes], receive: Receive, send: Send) -> None:
        self._receive, self._send = receive, send
        self._encoding = headers.get(b"grpc-encoding", b"identity")
        self._unread, self._has_more = bytearray(), True
        self._has_begun = self._has_ended_body = False

    async def read(self) -> bytes | None:
        """The next message, or None if the caller has sent no more."""
        unread, end = self._unread, _PREFIX_BYTES
        while True:
            if len(unread) >= _PREFIX_BYTES:
                end = _PREFIX_BYTES + _checked_size(int.from_bytes(unread[1:_PREFIX_BYTES]))
                if len(unread) >= end:
                    break
            if not self._has_more:
                return None
            event = await self._receive()
            unread += event.get("body", b"")
            self._has_more = event.get("more_body", False)
        is_compressed, message = unread[0], bytes(unread[_PREFIX_BYTES:end])
        del unread[:end]
        return await _unpacked(message, self._encoding) if is_compressed else message

    async def write(self, message: bytes, is_last: bool) -> None:
        if not self._has_begun:
            self._has_begun = True
            await self._send(_START)
        body, self._has_ended_body = b"\0" + len(message).to_bytes(4) + message, is_last
        await self._send({"type": "http.response.body", "body": body, "more_body": not is_last})

    async def fail(self, error: RecServiceError) -> None:
        code, _ = grpc.StatusCode[error.status].value
        details = quote(details_of(error).strip(), _UNESCAPED).encode()
        await self.end([(b"grpc-status", b"%d" % code), (b"grpc-message", details)])

    async def end(self, status: list[tuple[bytes, bytes]]) -> None:
        """Send the status. If no message was sent, it goes in the headers ("Trailers-Only")."""
        if not self._has_begun:
            await self._send(_START | {"headers": _HEADERS + status, "trailers": False})
        if not self._has_ended_body:
            await self._send({"type": "http.response.body"})
        if self._has_begun:
            await self._send({"type": "http.response.trailers", "headers": status})


def _checked_size(size: int) -> int:
    """The error has grpcio's status and words, by which clients tell it from overload."""
    if size > MAX_REQUEST_BYTES:
        raise OverloadedError(f"Received message larger than max ({size} vs. {MAX_REQUEST_BYTES})")
    return size


async def _unpacked(message: bytes, encoding: bytes) -> bytes:
    if encoding not in _WINDOW_BITS:
        raise with_status("UNIMPLEMENTED", "A request may be compressed by gzip or deflate.")
    unpacker = zlib.decompressobj(_WINDOW_BITS[encoding])
    with suppress(zlib.error):
        data = unpacker.decompress(message, _MAX_UNPACKED_ON_LOOP)
        if not unpacker.eof:
            room = MAX_REQUEST_BYTES + 1 - len(data)
            data += await asyncio.to_thread(unpacker.decompress, unpacker.unconsumed_tail, room)
        _checked_size(len(data))
        if unpacker.eof:
            return data
    raise InvalidInputError(f"The request is not valid {encoding.decode()}.")
