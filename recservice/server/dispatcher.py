"""The path of every call, over gRPC or HTTP: check the token, admit it, run it and count it.

A call begins and ends on the event loop. A small, cheap query runs there too, since handing it to a
thread and back would cost more than answering it. Every other call runs on a thread.
"""

import asyncio
import logging
import math
import threading
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from recservice.errors import DeadlineError, RecServiceError
from recservice.node.calls import Service, parse
from recservice.queries.specs import QuerySpec
from recservice.queries.table import QUERIES
from recservice.server.access import Access
from recservice.server.admission import Admission, ConcurrencyLimit, Permit
from recservice.server.credentials import CredentialStore
from recservice.server.metrics import Metrics
from recservice.server.request_limits import check_bytes
from recservice.server.turns import TurnQueue

# Larger messages take too long to convert, so they are left to a thread.
_MAX_LOOP_REQUEST_BYTES, _MAX_LOOP_RESPONSE_BYTES = 4096, 65_536
_DEADLINE_GRACE_S = 1

logger = logging.getLogger(__name__)

type ReadRequest = Callable[[], Awaitable[bytes]]
"""Returns the request as it came. It is called only after the call has been admitted."""


class Codec:
    """Converts between what a caller speaks and serialized protobuf. This one changes nothing."""

    def decode(self, body: bytes) -> bytes:
        return body

    def encode(self, response: bytes) -> bytes:
        return response


_PROTOBUF = Codec()


class Dispatcher:
    """Passes calls to the service. Only the event loop may call it.

    Its methods count every error in the metrics, and raise it as a RecServiceError.
    """

    def __init__(
        self,
        service: Service,
        credentials: CredentialStore,
        admission: Admission,
        metrics: Metrics,
    ) -> None:
        self.service, self.credentials, self.metrics = service, credentials, metrics
        self._admission = admission
        self.turns = TurnQueue(admission.by_name["queries"])
        self.threads = ThreadPoolExecutor(admission.max_in_flight, "call")
        """It has a thread for every call that can be admitted."""

    @property
    def access(self) -> Access:
        return self.credentials.current.access

    async def call(
        self,
        method: str,
        authorization: str,
        read: ReadRequest,
        deadline: float,
        codec: Codec = _PROTOBUF,
    ) -> bytes:
        """Run a unary call, and return its response."""
        started, query = time.monotonic(), QUERIES.get(method)
        try:
            self.access.check(method, authorization)
            if query:
                self.turns.make_room()
            with Permit(self._admission.limit_for_method(method)) as permit:
                in_group = query is not None and await self.turns.join(permit)
                body, response = await read(), None
                if query and len(body) <= _MAX_LOOP_REQUEST_BYTES:
                    response = await self._answer_on_loop(
                        permit, query, body, deadline, codec, in_group
                    )
                if response is None:
                    response = await self._on_thread(
                        permit,
                        deadline,
                        lambda own: self._answer(own, method, body, deadline, codec),
                    )
        except Exception as error:
            raise self._record_failure(method, error) from None
        self.metrics.answered(method, time.monotonic() - started)
        return response

    async def _answer_on_loop(
        self,
        permit: Permit,
        query: QuerySpec,
        body: bytes,
        deadline: float,
        codec: Codec,
        in_group: bool,
    ) -> bytes | None:
        """The response, or None if the query needs a thread after all."""
        request = parse(query.request, data := codec.decode(body))
        permit.move_to(self._admission.limit_for_query(query, request, len(data)))
        if in_group:
            await asyncio.sleep(0)
        _check_deadline(deadline)
        response = await self.service.answer_on_loop(query, request, data, deadline)
        if in_group:
            await asyncio.sleep(0)
        if response is None:
            return None
        if len(response) > _MAX_LOOP_RESPONSE_BYTES and codec is not _PROTOBUF:
            return await self._on_thread(permit, deadline, lambda _: codec.encode(response))
        return codec.encode(response)

    def _answer(
        self, permit: Permit, method: str, body: bytes, deadline: float, codec: Codec
    ) -> bytes:
        """It runs on a thread. Encoding counts as part of the call, since it can take as long."""
        check_bytes(method, data := codec.decode(body))
        permit.move_to(self._admission.limit_for_request(method, data))
        _check_deadline(deadline)
        with permit.limit.turn_to_run(deadline):
            return codec.encode(self.service.calls[method](data, deadline))

    async def _on_thread(
        self, permit: Permit, deadline: float, work: Callable[[Permit], bytes]
    ) -> bytes:
        """A thread cannot be stopped, so the work keeps the permit even if the caller goes away."""
        own = permit.transfer()
        future = self.threads.submit(work, own)
        future.add_done_callback(lambda _: own.release())
        # The grace lets work that watches the deadline itself give a more telling error.
        left_s = deadline - time.monotonic() + _DEADLINE_GRACE_S
        try:
            async with asyncio.timeout(left_s if left_s < math.inf else None):
                return await asyncio.wrap_future(future)
        except TimeoutError:
            raise DeadlineError("The deadline passed while the call was running.") from None

    async def stream(
        self, method: str, authorization: str, read: ReadRequest, codec: Codec = _PROTOBUF
    ) -> AsyncGenerator[bytes]:
        """Run a streaming call. The service makes each response only when it is asked for."""
        ended = threading.Event()

        def responses_to(body: bytes) -> Generator[bytes]:
            check_bytes(method, data := codec.decode(body))
            responses = self.service.streams[method](data, lambda: not ended.is_set())
            yield from map(codec.encode, responses)

        def finish(responses: Generator[bytes], permit: Permit) -> None:
            with permit:
                responses.close()

        with self.admitted(method, authorization) as permit:
            responses = responses_to(await read())
            own, upcoming = permit.transfer(), Future[bytes | None]()
            try:
                while True:
                    upcoming = self.threads.submit(next, responses, None)
                    if (response := await asyncio.wrap_future(upcoming)) is None:
                        return
                    yield response
            finally:
                ended.set()
                upcoming.add_done_callback(lambda _: self.threads.submit(finish, responses, own))

    @contextmanager
    def admitted(
        self, method: str, authorization: str, limit: ConcurrencyLimit | None = None
    ) -> Iterator[Permit]:
        """Check the token, and hold a permit until the block ends.

        Streams, metrics and reflection use this. `limit` replaces the method's usual limit.
        """
        try:
            self.access.check(method, authorization)
            with Permit(limit or self._admission.limit_for_method(method)) as permit:
                yield permit
        except Exception as error:
            raise self._record_failure(method, error) from None

    def _record_failure(self, method: str, error: Exception) -> RecServiceError:
        """Count the error, and return what to tell the caller. An unexpected error is logged."""
        if not isinstance(error, RecServiceError):
            logger.error("%s failed", method, exc_info=error)
            error = RecServiceError(f"{method} failed unexpectedly. The server's log says why.")
        self.metrics.failed(method, error.status)
        return error


def _check_deadline(deadline: float) -> None:
    if time.monotonic() >= deadline:
        raise DeadlineError("The deadline passed while the call was queued.")
