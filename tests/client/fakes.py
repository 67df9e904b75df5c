"""Transports that answer from a script, and a way to test both clients with one test."""

import asyncio
import inspect
from typing import NamedTuple


class Sent(NamedTuple):
    method: str
    request: object
    timeout_s: float | None


class FakeTransport:
    """Gives its replies in order, repeating the last.

    A reply is a response, an error to raise, or a function of the request.
    """

    def __init__(self, *replies):
        self.replies, self.sent = list(replies), []
        self.open_streams, self.is_closed = 0, False

    @property
    def requests(self):
        return [each.request for each in self.sent]

    def call(self, method, request, timeout_s):
        self.sent.append(Sent(method, request, timeout_s))
        return _give(self.replies.pop(0) if len(self.replies) > 1 else self.replies[0], request)

    def stream(self, method, request):
        self.sent.append(Sent(method, request, None))
        self.open_streams += 1
        try:
            for reply in self.replies:
                yield _give(reply, request)
        finally:
            self.open_streams -= 1

    def close(self):
        self.is_closed = True


def _give(reply, request):
    if isinstance(reply, Exception):
        raise reply
    return reply(request) if callable(reply) else reply


class AsyncFakeTransport:
    """A `FakeTransport` that lets other tasks run before each reply."""

    def __init__(self, fake):
        self._fake = fake
        self._streams = []  # Referenced, so that the garbage collector closes none for the client.

    async def call(self, method, request, timeout_s):
        await asyncio.sleep(0)
        return self._fake.call(method, request, timeout_s)

    def stream(self, method, request):
        self._streams.append(self._responses(method, request))
        return self._streams[-1]

    async def _responses(self, method, request):
        responses = self._fake.stream(method, request)
        try:
            for response in responses:
                await asyncio.sleep(0)
                yield response
        finally:
            responses.close()

    async def close(self):
        self._fake.close()


class Awaiting:
    """Makes an `AsyncClient` look like a `Client`, by running each call in an event loop."""

    def __init__(self, client, loop):
        vars(self).update(_client=client, _run=loop.run_until_complete)

    def __setattr__(self, name, value):
        setattr(self._client, name, value)

    def __getattr__(self, name):
        member = getattr(self._client, name)
        if inspect.isasyncgenfunction(member):
            return lambda *args, **kwargs: self._iterate(member(*args, **kwargs))
        return lambda *args, **kwargs: self._run(member(*args, **kwargs))

    def _iterate(self, stream):
        try:
            while (response := self._run(anext(stream, None))) is not None:
                yield response
        finally:
            self._run(stream.aclose())

    def __enter__(self):
        self._run(self._client.__aenter__())
        return self

    def __exit__(self, *error):
        self._run(self._client.__aexit__(*error))
