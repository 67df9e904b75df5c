"""The API's methods over HTTP. They are generated from the service's protobuf descriptor."""

import asyncio
import json
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from typing import Any, Protocol

from google.protobuf.message_factory import GetMessageClass
from starlette.requests import Request
from starlette.types import Receive, Scope, Send

from recservice.errors import InvalidInputError, RecServiceError
from recservice.formats.protobuf_json.converter import converter_for
from recservice.limits import MAX_QUERY_BYTES, within_limit
from recservice.node.calls import PUBLIC
from recservice.server.dispatcher import Codec, Dispatcher
from recservice.server.http.json_requests import request_from
from recservice.server.http.responses import SECURITY_HEADERS, error_json, send_error, send_json
from recservice.server.request_limits import READ_TIMEOUT_S, max_json_objects
from recservice.times import parse_span

_DEFAULT_TIMEOUT_S = 30
_HEARTBEAT_S = 15  # Reverse proxies close a connection that stays silent.
_STREAM_HEADERS = (b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no")


class ApiCall(Protocol):
    verbs: tuple[str, ...]

    async def __call__(
        self, authorization: str, scope: Scope, receive: Receive, send: Send
    ) -> None: ...


def api_calls(dispatcher: Dispatcher) -> dict[str, ApiCall]:
    """Each method by its path."""
    return {
        f"/v1/{each.name}": (_EventStream if each.server_streaming else _Unary)(dispatcher, each)
        for each in PUBLIC.methods
    }


class _JsonCodec(Codec):
    def __init__(self, dispatcher: Dispatcher, method: Any) -> None:
        self._method, self._max_objects = method, max_json_objects(method.name)
        self._service, self._converter = dispatcher.service, converter_for(method.output_type)

    def decode(self, body: bytes) -> bytes:
        return request_from(self._method.input_type, body, self._max_objects)

    def encode(self, response: bytes) -> bytes:
        if self._service.can_write_json():
            return self._converter.convert(response)
        return self._converter.convert_slowly(response)


async def _read_body(receive: Receive) -> bytes:
    chunks, size = [], 0
    try:
        async with asyncio.timeout(READ_TIMEOUT_S):
            while (event := await receive())["type"] == "http.request":
                chunks.append(chunk := event.get("body", b""))
                within_limit("Bytes in an HTTP body", size := size + len(chunk), MAX_QUERY_BYTES)
                if not event.get("more_body"):
                    return b"".join(chunks)
    except TimeoutError:
        raise InvalidInputError(f"The body did not come whole within {READ_TIMEOUT_S} s.") from None
    raise InvalidInputError("The call ended before its body had come whole.")


class _Unary:
    verbs: tuple[str, ...] = ("POST",)

    def __init__(self, dispatcher: Dispatcher, method: Any) -> None:
        self._dispatcher, self._name = dispatcher, method.name
        self._codec = _JsonCodec(dispatcher, method)

    async def __call__(
        self, authorization: str, scope: Scope, receive: Receive, send: Send
    ) -> None:
        try:
            deadline, read = time.monotonic() + _timeout_s(scope), partial(_read_body, receive)
            body = await self._dispatcher.call(
                self._name, authorization, read, deadline, self._codec
            )
        except RecServiceError as error:
            await send_error(send, error)
        else:
            await send_json(send, body)


def _timeout_s(scope: Scope) -> float:
    given = Request(scope).query_params.get("timeout") if scope["query_string"] else None
    return _DEFAULT_TIMEOUT_S if given is None else parse_span(given).total_seconds()


class _EventCodec(_JsonCodec):
    """For one stream of server-sent events. Each event's id is its response's cursor."""

    def __init__(self, dispatcher: Dispatcher, method: Any, last_event_id: str | None) -> None:
        super().__init__(dispatcher, method)
        self._resumed = json.dumps({"cursor": last_event_id}).encode()

    def decode(self, body: bytes) -> bytes:
        """The header Last-Event-ID, if present, replaces the request's cursor.

        Concatenating two serialized messages merges them, and the second one's fields win.
        """
        return super().decode(body) + super().decode(self._resumed)

    def encode(self, response: bytes) -> bytes:
        parsed: Any = GetMessageClass(self._method.output_type).FromString(response)
        return b"id: %b\ndata: %b\n\n" % (parsed.next_cursor.encode(), super().encode(response))


class _EventStream:
    """Serves a streaming method as server-sent events.

    A GET has the request's fields in its query string, since a browser's EventSource sends no body.
    """

    verbs: tuple[str, ...] = ("GET", "HEAD", "POST")

    def __init__(self, dispatcher: Dispatcher, method: Any) -> None:
        self._dispatcher, self._method = dispatcher, method

    async def __call__(
        self, authorization: str, scope: Scope, receive: Receive, send: Send
    ) -> None:
        request = Request(scope)
        codec = _EventCodec(self._dispatcher, self._method, request.headers.get("last-event-id"))
        read = partial(self._body, request, receive)
        stream = self._dispatcher.stream(self._method.name, authorization, read, codec)
        async with aclosing(stream) as events:
            try:
                # Wait before sending the headers, so that an early error gets its own HTTP status.
                first = await anext(events)
            except RecServiceError as error:
                await send_error(send, error)
                return
            headers = [*_STREAM_HEADERS, *SECURITY_HEADERS]
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            await _send_chunk(send, first)
            async with asyncio.TaskGroup() as group:
                tasks = (
                    group.create_task(_send_events(send, events)),
                    group.create_task(_send_heartbeats(send)),
                    group.create_task(_disconnection(receive)),
                )
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for task in tasks:
                    task.cancel()
            await send({"type": "http.response.body"})

    async def _body(self, request: Request, receive: Receive) -> bytes:
        body = await _read_body(receive)
        if request.method != "GET":
            return body
        fields, booleans = self._method.input_type.fields, {"true": True, "false": False}
        strings = {field.name for field in fields if field.type == field.TYPE_STRING}
        given = request.query_params.items()
        return json.dumps({k: v if k in strings else booleans.get(v, v) for k, v in given}).encode()


async def _send_chunk(send: Send, chunk: bytes) -> None:
    await send({"type": "http.response.body", "body": chunk, "more_body": True})


async def _send_events(send: Send, events: AsyncGenerator[bytes]) -> None:
    try:
        async for event in events:
            await _send_chunk(send, event)
    except RecServiceError as error:
        await _send_chunk(send, b"event: failure\ndata: %b\n\n" % error_json(error))


async def _send_heartbeats(send: Send) -> None:
    while True:
        await asyncio.sleep(_HEARTBEAT_S)
        await _send_chunk(send, b":\n\n")  # A comment, which clients ignore.


async def _disconnection(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
