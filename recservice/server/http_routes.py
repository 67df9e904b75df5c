"""The HTTP routes. Those of the API follow from the description of the service."""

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
from recservice.server.request_limits import READ_S
from recservice.times import parse_span

_CONSOLE = Path(__file__).with_name("console")
_BEAT_S = 15  # Proxies close a connection that stays silent.
_LOOK_S = 0.5


def routes(dispatcher: Dispatcher, is_ready: Callable[[], bool], has_api: bool) -> Starlette:
    async def live(_: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def ready(_: Request) -> Response:
        return PlainTextResponse("ok\n") if is_ready() else PlainTextResponse("not ready\n", 503)

    async def metrics(request: Request) -> Response:
        with dispatcher.admitted(DESCRIBE, _authorization(request)):
            text = await asyncio.wrap_future(dispatcher.threads.submit(dispatcher.metrics.text))
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    found: list[BaseRoute] = [
        Route("/healthz", live),
        Route("/readyz", ready),
        Route("/metrics", metrics),
    ]
    if has_api:
        found += [_route(dispatcher, method) for method in PUBLIC.methods]
        found += [
            Route("/v1/openapi.json", lambda _: JSONResponse(openapi())),
            Route("/", lambda _: FileResponse(_CONSOLE / "index.html")),
            Mount("/console", StaticFiles(directory=_CONSOLE)),
        ]
    return Starlette(
        routes=found, exception_handlers={RecServiceError: _failed, HTTPException: _failed}
    )


async def _failed(_: Request, error: Exception) -> Response:
    if isinstance(error, RecServiceError):
        return error_response(error)
    assert isinstance(error, HTTPException)
    said = NotFoundError(
        f"{error.detail}. The API's calls are POST /v1/<Method>, on `serve` or a proxy."
    )
    return JSONResponse(error_json(said), error.status_code, error.headers)


def _authorization(request: Request) -> str:
    return request.headers.get("authorization", "")


def _route(dispatcher: Dispatcher, method: Any) -> Route:
    if method.server_streaming:
        return Route(f"/v1/{method.name}", _Events(dispatcher, method), methods=["GET", "POST"])
    return Route(f"/v1/{method.name}", partial(_call, dispatcher, method), methods=["POST"])


async def _body(request: Request) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(READ_S):
            async for chunk in request.stream():
                body += chunk
                within_limit("Bytes in an HTTP body", len(body), MAX_QUERY_BYTES)
    except (TimeoutError, ClientDisconnect):
        raise InvalidInputError(f"The body did not come whole within {READ_S} s.") from None
    return bytes(body)


async def _call(dispatcher: Dispatcher, method: Any, request: Request) -> Response:
    timeout_s = parse_span(request.query_params.get("timeout", "30s")).total_seconds()
    deadline, loop = time.monotonic() + timeout_s, asyncio.get_running_loop()

    def read() -> bytes:
        body = asyncio.run_coroutine_threadsafe(_body(request), loop).result(2 * READ_S)
        return request_from(method.input_type, body)

    def answer() -> Response:
        data = dispatcher.call(method.name, _authorization(request), read, deadline)
        return JSONResponse(json_of(method.output_type, data))

    return await loop.run_in_executor(dispatcher.threads, answer)


class _Events:
    """A stream as server-sent events. A GET has its fields in the query string, for EventSource."""

    def __init__(self, dispatcher: Dispatcher, method: Any) -> None:
        self._gate, self._method = dispatcher, method

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, wanted = Request(scope, receive), threading.Event()
        with self._gate.admitted(self._method.name, _authorization(request)):
            wanted.set()
            events = self._events(await self._request(request), wanted.is_set)
            coming: Future[bytes] = self._gate.threads.submit(next, events, b"")
            try:
                await asyncio.wrap_future(coming)  # An error up to here has a status of its own.
                headers = [(b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no")]
                await send({"type": "http.response.start", "status": 200, "headers": headers})
                while event := await _next_event(request, coming):
                    await send({"type": "http.response.body", "body": event, "more_body": True})
                    if not event.startswith(b":"):
                        coming = self._gate.threads.submit(next, events, b"")
                await send({"type": "http.response.body"})
            finally:
                wanted.clear()
                coming.add_done_callback(lambda _: self._gate.threads.submit(events.close))

    async def _request(self, request: Request) -> bytes:
        kind, body = self._method.input_type, await _body(request)
        if request.method == "GET":
            flags = {"true": True, "false": False}
            texts = {field.name for field in kind.fields if field.type == field.TYPE_STRING}
            given = request.query_params.items()
            body = json.dumps({k: v if k in texts else flags.get(v, v) for k, v in given}).encode()
        resumed = {"cursor": request.headers.get("last-event-id")}
        return request_from(kind, body) + request_from(kind, json.dumps(resumed).encode())

    def _events(self, data: bytes, is_wanted: Callable[[], bool]) -> Generator[bytes, None, None]:
        has_begun = False
        try:
            for response in self._gate.service.streams[self._method.name](data, is_wanted):
                fields, has_begun = json_of(self._method.output_type, response), True
                yield f"id: {fields['next_cursor']}\ndata: {json.dumps(fields)}\n\n".encode()
        except RecServiceError as error:
            if not has_begun:
                raise
            yield f"event: failure\ndata: {json.dumps(error_json(error))}\n\n".encode()


async def _next_event(request: Request, coming: Future[bytes]) -> bytes:
    """Or a comment, if it is long in coming. Empty once the stream or the caller has gone."""
    waiting = asyncio.wrap_future(coming)
    for _ in range(round(_BEAT_S / _LOOK_S)):
        await asyncio.wait([waiting], timeout=_LOOK_S)
        if await request.is_disconnected():
            return b""
        if waiting.done():
            return waiting.result()
    return b":\n\n"
