"""The HTTP routes. The routes of the API are generated from the service's protobuf descriptor."""

import asyncio
import json
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import Receive, Scope, Send

from recservice.errors import InvalidInputError, NotFoundError, RecServiceError
from recservice.limits import MAX_QUERY_BYTES, within_limit
from recservice.node.calls import PUBLIC
from recservice.server.access import DESCRIBE
from recservice.server.dispatcher import Dispatcher
from recservice.server.http_guard import error_json, error_response
from recservice.server.json_messages import json_of, request_from
from recservice.server.openapi import openapi
from recservice.server.request_limits import READ_TIMEOUT_S
from recservice.times import parse_span

_CONSOLE = Path(__file__).with_name("console")
_HEARTBEAT_S = 15  # Reverse proxies close a connection that stays silent.
_DISCONNECT_POLL_S = 0.5


def routes(dispatcher: Dispatcher, is_ready: Callable[[], bool], has_api: bool) -> Starlette:
    """The ASGI application. Without `has_api` it serves only health checks and metrics."""

    async def live(_: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def ready(_: Request) -> Response:
        return PlainTextResponse("ok\n") if is_ready() else PlainTextResponse("not ready\n", 503)

    async def metrics(request: Request) -> Response:
        with dispatcher.admitted(DESCRIBE, _authorization(request)):
            text = await asyncio.wrap_future(dispatcher.threads.submit(dispatcher.metrics.text))
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    all_routes: list[BaseRoute] = [
        Route("/healthz", live),
        Route("/readyz", ready),
        Route("/metrics", metrics),
    ]
    if has_api:
        all_routes += [_route(dispatcher, method) for method in PUBLIC.methods]
        all_routes += [
            Route("/v1/openapi.json", lambda _: JSONResponse(openapi())),
            Route("/", lambda _: FileResponse(_CONSOLE / "index.html")),
            Mount("/console", StaticFiles(directory=_CONSOLE)),
        ]
    return Starlette(
        routes=all_routes,
        exception_handlers={RecServiceError: _handle_error, HTTPException: _handle_error},
    )


async def _handle_error(_: Request, error: Exception) -> Response:
    """Answer with the error as JSON. Starlette raises HTTPException for a wrong path or verb."""
    if isinstance(error, RecServiceError):
        return error_response(error)
    assert isinstance(error, HTTPException)
    not_found = NotFoundError(
        f"{error.detail}. The API's calls are POST /v1/<Method>, on `serve` or a proxy."
    )
    return JSONResponse(error_json(not_found), error.status_code, error.headers)


def _authorization(request: Request) -> str:
    return request.headers.get("authorization", "")


def _route(dispatcher: Dispatcher, method: Any) -> Route:
    if method.server_streaming:
        return Route(
            f"/v1/{method.name}", _EventStream(dispatcher, method), methods=["GET", "POST"]
        )
    return Route(f"/v1/{method.name}", partial(_call, dispatcher, method), methods=["POST"])


async def _read_body(request: Request) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(READ_TIMEOUT_S):
            async for chunk in request.stream():
                body += chunk
                within_limit("Bytes in an HTTP body", len(body), MAX_QUERY_BYTES)
    except TimeoutError, ClientDisconnect:
        raise InvalidInputError(f"The body did not come whole within {READ_TIMEOUT_S} s.") from None
    return bytes(body)


async def _call(dispatcher: Dispatcher, method: Any, request: Request) -> Response:
    """Run a unary call on the dispatcher's threads. Its body is read on the event loop."""
    timeout_s = parse_span(request.query_params.get("timeout", "30s")).total_seconds()
    deadline, loop = time.monotonic() + timeout_s, asyncio.get_running_loop()

    def read() -> bytes:
        body = asyncio.run_coroutine_threadsafe(_read_body(request), loop)
        return request_from(method.input_type, body.result(2 * READ_TIMEOUT_S))

    def answer() -> Response:
        data = dispatcher.call(method.name, _authorization(request), read, deadline)
        return JSONResponse(json_of(method.output_type, data))

    return await loop.run_in_executor(dispatcher.threads, answer)


class _EventStream:
    """Serves a streaming method as server-sent events.

    A GET has the request's fields in its query string, since a browser's EventSource sends no body.
    """

    def __init__(self, dispatcher: Dispatcher, method: Any) -> None:
        self._dispatcher, self._method = dispatcher, method

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, wanted = Request(scope, receive), threading.Event()
        with self._dispatcher.admitted(self._method.name, _authorization(request)):
            wanted.set()
            events = self._events(await self._request(request), wanted.is_set)
            upcoming: Future[bytes] = self._dispatcher.threads.submit(next, events, b"")
            try:
                # Wait before sending the headers, so that an early error gets its own HTTP status.
                await asyncio.wrap_future(upcoming)
                headers = [(b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no")]
                await send({"type": "http.response.start", "status": 200, "headers": headers})
                while event := await _next_event(request, upcoming):
                    await send({"type": "http.response.body", "body": event, "more_body": True})
                    if not event.startswith(b":"):  # After a heartbeat, `upcoming` is pending.
                        upcoming = self._dispatcher.threads.submit(next, events, b"")
                await send({"type": "http.response.body"})
            finally:
                wanted.clear()
                upcoming.add_done_callback(lambda _: self._dispatcher.threads.submit(events.close))

    async def _request(self, request: Request) -> bytes:
        """The serialized request. The header Last-Event-ID, if present, replaces its cursor.

        Concatenating two serialized messages merges them, and the second one's fields win.
        """
        descriptor, body = self._method.input_type, await _read_body(request)
        if request.method == "GET":
            booleans = {"true": True, "false": False}
            string_fields = {
                field.name for field in descriptor.fields if field.type == field.TYPE_STRING
            }
            given = request.query_params.items()
            fields = {k: v if k in string_fields else booleans.get(v, v) for k, v in given}
            body = json.dumps(fields).encode()
        resumed = json.dumps({"cursor": request.headers.get("last-event-id")}).encode()
        return request_from(descriptor, body) + request_from(descriptor, resumed)

    def _events(self, data: bytes, is_wanted: Callable[[], bool]) -> Generator[bytes]:
        """An error before the first response is raised. A later one becomes a `failure` event."""
        has_begun = False
        try:
            for response in self._dispatcher.service.streams[self._method.name](data, is_wanted):
                fields, has_begun = json_of(self._method.output_type, response), True
                yield f"id: {fields['next_cursor']}\ndata: {json.dumps(fields)}\n\n".encode()
        except RecServiceError as error:
            if not has_begun:
                raise
            yield f"event: failure\ndata: {json.dumps(error_json(error))}\n\n".encode()


async def _next_event(request: Request, upcoming: Future[bytes]) -> bytes:
    """Wait for the next event. Returns b"" once the stream has ended or the caller has gone.

    If no event comes for `_HEARTBEAT_S`, it returns a comment line to send as a heartbeat.
    """
    waiting = asyncio.wrap_future(upcoming)
    for _ in range(round(_HEARTBEAT_S / _DISCONNECT_POLL_S)):
        await asyncio.wait([waiting], timeout=_DISCONNECT_POLL_S)
        if await request.is_disconnected():
            return b""
        if waiting.done():
            return waiting.result()
    return b":\n\n"
