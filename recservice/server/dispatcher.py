"""The path of every call, over gRPC or HTTP: check the token, admit it, run it and count it."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from recservice.errors import DeadlineError, RecServiceError
from recservice.node.calls import Service
from recservice.server.access import Access
from recservice.server.admission import Admission, Permit
from recservice.server.credentials import CredentialStore
from recservice.server.metrics import Metrics
from recservice.server.request_limits import check_bytes

_SPARE_THREADS = 8  # These refuse calls while all the other threads are busy.

logger = logging.getLogger(__name__)


class Dispatcher:
    """Passes calls to the service. It is thread-safe.

    The transports run calls on `threads`, which has a thread for every call that can be admitted.
    """

    def __init__(
        self, service: Service, credentials: CredentialStore, admission: Admission, metrics: Metrics
    ) -> None:
        self.service, self.credentials, self.metrics = service, credentials, metrics
        self._admission = admission
        max_in_flight = sum(limit.max_in_flight for limit in admission.by_name.values())
        self.threads = ThreadPoolExecutor(max_in_flight + _SPARE_THREADS, "call")

    @property
    def access(self) -> Access:
        return self.credentials.current.access

    def call(
        self, method: str, authorization: str, read: Callable[[], bytes], deadline: float
    ) -> bytes:
        """Run a unary call, and return the serialized response.

        `read` returns the serialized request. It is called only after the call has been admitted.
        """
        started = time.monotonic()
        with self.admitted(method, authorization) as permit:
            check_bytes(method, data := read())
            permit.move_to(self._admission.limit_for_request(method, data))
            if time.monotonic() >= deadline:
                raise DeadlineError("The deadline passed while the call was queued.")
            response = permit.limit.run(self.service.calls[method], data, deadline)
        self.metrics.answered(method, time.monotonic() - started)
        return response

    @contextmanager
    def admitted(self, method: str, authorization: str) -> Iterator[Permit]:
        """Check the token, and hold a permit until the block ends.

        Streams, metrics and reflection use this directly. Any error is counted in the metrics, and
        raised as a RecServiceError.
        """
        try:
            self.access.check(method, authorization)
            permit = Permit(self._admission.limit_for_method(method))
            try:
                yield permit
            finally:
                permit.limit.release()
        except Exception as error:
            raise self._record_failure(method, error) from None

    def _record_failure(self, method: str, error: Exception) -> RecServiceError:
        """Count the error, and return what to tell the caller. An unexpected error is logged."""
        if not isinstance(error, RecServiceError):
            logger.error("%s failed", method, exc_info=error)
            error = RecServiceError(f"{method} failed unexpectedly. The server's log says why.")
        self.metrics.failed(method, error.status)
        return error
